"""What a workspace fixes of its problem, and the conversion of a caller's arrays to fit that.

A converted array is *flat*: a float64 vector, which for a matrix has its stored values row by row.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from unrolled_qp.engine import arguments
from unrolled_qp.problem import shapes
from unrolled_qp.problem.arrays import as_array, fetched, float_widths, in_layout_of
from unrolled_qp.problem.bounds import PAIRS, widened_uncrossed
from unrolled_qp.problem.layout import Layout
from unrolled_qp.problem.plain import plain_arrays
from unrolled_qp.problem.qp import NO_BOUND, QP, completed, host_arrays
from unrolled_qp.problem.solution import Start
from unrolled_qp.problem.sparse import Pattern, SparseMatrix

NAMES = (*shapes.AXES, "penalty")
OPTIONAL = (*NO_BOUND, "penalty")

_BOUNDS = frozenset(NO_BOUND)
_FLOAT64 = np.dtype(np.float64)

Flat = dict[str, np.ndarray]


class Form(NamedTuple):
    sizes: dict[str, int]
    patterns: dict[str, Pattern]  # of the matrices that are sparse

    def shape_of(self, name: str) -> tuple[int, ...]:
        if name == "penalty":
            return (self.sizes["m"] + self.sizes["p"],)
        return tuple(self.sizes[axis] for axis in shapes.AXES[name])

    def layout(self, flat: Flat) -> Layout:
        patterns, (n, m, p) = self.patterns, self.sizes.values()
        P = patterns.get("P") or Pattern.full((n, n))
        G = patterns.get("G") or Pattern.full((m, n))
        A = patterns.get("A") or Pattern.full((p, n))
        return Layout(P, G, A, _BOUNDS.intersection(flat))

    def shaped(self, flat: Flat) -> dict[str, Any]:
        """The arrays as a `QP` holds them."""
        return {
            name: SparseMatrix.of(values, self.patterns[name])
            if name in self.patterns
            else values.reshape(self.shape_of(name))
            for name, values in flat.items()
        }

    def converted(self, changes: dict[str, Any], present: Callable[[str], Any]) -> dict[str, Any]:
        """Flat arrays, and None for one that is removed. `present` gives a current array."""
        flat = {}
        for name, value in changes.items():
            if name not in NAMES:
                raise TypeError(f"A Workspace has no array {name!r}. It has {', '.join(NAMES)}.")
            if value is not None or name in OPTIONAL:
                flat[name] = None if value is None else self._flat(name, value)
            elif present(name).size:
                raise ValueError(f"{name} cannot be removed. Make a new Workspace.")
        for pair in PAIRS:
            if any(4 in float_widths(changes.get(name)) for name in pair):
                bounds = {name: flat[name] if name in flat else present(name) for name in pair}
                flat |= widened_uncrossed(bounds, changes, [pair])
        return flat

    def start(self, warm_start: Any) -> Start | bool:
        if warm_start is None or isinstance(warm_start, bool | np.bool_):
            return bool(warm_start)
        start = arguments.checked_start(warm_start, self.sizes, _FLOAT64)
        return Start(*(_as_vector(part) for part in start))

    def _flat(self, name: str, value: Any) -> np.ndarray:
        array, shape = as_array(name, value, _FLOAT64), self.shape_of(name)
        if name == "penalty":
            arguments.require_penalties(array, shape[0])
            return _as_vector(np.broadcast_to(array, shape) if not array.shape else array)
        pattern = self.patterns.get(name)
        if name in shapes.MATRICES and len(array.shape) == 1:
            array = _from_vector(name, array, pattern, shape)
        if shapes.batch_axes(name, array, self.sizes):
            raise ValueError(
                f"{name} has shape {array.shape}, but {shape} is needed. A Workspace holds one "
                "problem at a time."
            )
        if name in shapes.MATRICES:
            array = in_layout_of(name, array, pattern)
        elif array.shape != shape:
            array = np.broadcast_to(_as_vector(array), shape)
        return _as_vector(array)


def set_up(qp: QP | Mapping[str, Any], penalty: Any) -> tuple[Form, Flat]:
    """Checks the shapes, and leaves the values to the session."""
    arrays = host_arrays(qp) if type(qp) is QP else plain_arrays(qp) or _arrays_of(qp)
    q = arrays["q"]
    if q.ndim > 1:
        raise ValueError(
            f"Workspace takes one problem, but this is a batch of shape {q.shape[:-1]}. "
            "Give its first problem, or use solve_batch."
        )
    if q.dtype != _FLOAT64:
        wide = {name: as_array(name, a, _FLOAT64) for name, a in arrays.items() if a is not None}
        arrays = widened_uncrossed(wide, arrays)
    form = Form({"n": q.size, "m": arrays["h"].size, "p": arrays["b"].size}, {})
    flat: dict[str, Any] = {}
    for name, array in arrays.items():
        if type(array) is SparseMatrix:
            form.patterns[name] = array.pattern
            flat[name] = array.values.ravel()
        elif array is not None:
            flat[name] = array.ravel()
    if penalty is not None:
        flat["penalty"] = form._flat("penalty", penalty)
    return form, flat


def _arrays_of(qp: Any) -> dict[str, Any]:
    if isinstance(qp, QP):
        return host_arrays(qp)
    if not isinstance(qp, Mapping):
        raise TypeError(f"Workspace takes a QP, not a {type(qp).__name__}. Build one with uq.QP.")
    if unknown := qp.keys() - shapes.AXES.keys():
        raise TypeError(f"A QP has no array {min(unknown)!r}. It has {', '.join(shapes.AXES)}.")
    return fetched(completed(qp, _FLOAT64))


def _from_vector(name: str, vector: Any, pattern: Pattern | None, shape: tuple[int, ...]) -> Any:
    """A sparse matrix's stored values column by column, or else one row or none, as in `QP`."""
    if pattern and vector.size == (given := pattern.as_given).size:
        by_row = np.empty(given.size)
        by_row[np.argsort(given.columns, kind="stable")] = _as_vector(vector)
        return SparseMatrix.of(by_row, given)
    if shape[0] <= 1 and vector.size == shape[0] * shape[1]:
        return vector.reshape(shape)
    if pattern:
        raise ValueError(
            f"{name} has {vector.size} values, but {given.size} are stored. Give one for each "
            "stored entry, column by column, or give the matrix."
        )
    return vector


def _as_vector(array: Any) -> np.ndarray:
    return fetched(array.values if type(array) is SparseMatrix else array).ravel()
