"""Checking that the arrays of a QP fit together, and filling in what was left out."""

from typing import Any

import numpy as np

from unrolled_qp.problem.sparse import Pattern, SparseMatrix

# Each array's axes: n variables, m rows of G and p rows of A.
AXES = {
    "P": "nn",
    "q": "n",
    "G": "mn",
    "h": "m",
    "A": "pn",
    "b": "p",
    "lb": "n",
    "ub": "n",
    "h_lower": "m",
    "offset": "",
}
MATRICES = ("P", "G", "A")
_MEANING = {"n": "variable", "m": "row of G", "p": "row of A"}


def complete(arrays: dict[str, Any], dtype: np.dtype) -> dict[str, Any]:
    """The given arrays and the absent ones, with checked shapes and common batch axes."""
    arrays = dict(arrays)
    _check_pairs(arrays)
    n = _count_variables(arrays)
    empty: Any = np.zeros(0, dtype)
    if "P" not in arrays:
        arrays["P"] = SparseMatrix.of(empty, Pattern((n, n), []))
    for name in ("G", "A"):
        matrix = arrays.get(name, empty)
        if len(matrix.shape) == 1:  # one row, or none
            matrix = matrix[None] if matrix.size else matrix.reshape(0, n)
        arrays[name] = matrix
        if len(matrix.shape) < 2:
            raise ValueError(f"{name} is a scalar. Give a matrix with one column per variable.")
    arrays.setdefault("h", np.asarray(np.inf, dtype))
    arrays.setdefault("b", empty)
    arrays.setdefault("offset", np.zeros((), dtype))
    return conform(arrays, {"n": n, "m": arrays["G"].shape[-2], "p": arrays["A"].shape[-2]})


def conform(
    arrays: dict[str, Any], sizes: dict[str, int], batch: tuple[int, ...] = ()
) -> dict[str, Any]:
    """Checks each array against `sizes`, and broadcasts scalars and missing batch axes."""
    for name, array in arrays.items():
        leading = batch_axes(name, array, sizes)
        if leading and batch and leading != batch:
            raise ValueError(
                f"{name} has batch shape {leading}, but the other arrays have {batch}. "
                "Give every array the same leading axes, or none."
            )
        batch = leading or batch
    return {
        name: _broadcast(array, batch, tuple(sizes[axis] for axis in AXES[name]))
        for name, array in arrays.items()
    }


def batch_axes(name: str, array: Any, sizes: dict[str, int]) -> tuple[int, ...]:
    """The leading axes of an array whose last axes fit `sizes`."""
    axes, shape = AXES[name], tuple(array.shape)
    expected = tuple(sizes[axis] for axis in axes)
    if type(array) is SparseMatrix and name not in MATRICES:
        raise ValueError(f"{name} is a sparse matrix. Give a dense vector.")
    if shape == () and name not in MATRICES:
        return ()
    split = max(len(shape) - len(axes), 0)
    if shape[split:] != expected:
        fix = "Flatten it." if shape == (*expected, 1) else ""
        unit = "column" if name in MATRICES else "entry"
        fix = fix or f"Give one {unit} per {_MEANING[axes[-1]]}."
        raise ValueError(f"{name} has shape {shape}, but {expected} is needed. {fix}")
    return shape[:split]


def _check_pairs(arrays: dict[str, Any]) -> None:
    for vector, matrix in (("h", "G"), ("h_lower", "G"), ("b", "A")):
        if vector in arrays and matrix not in arrays:
            raise ValueError(f"{vector} is given without {matrix}. Give both or neither.")
    if "G" in arrays and "h" not in arrays and "h_lower" not in arrays:
        raise ValueError("G is given without h. Give h, h_lower or both.")
    if "A" in arrays and "b" not in arrays:
        raise ValueError("A is given without b. Give both or neither.")


def _count_variables(arrays: dict[str, Any]) -> int:
    if "q" not in arrays:
        raise ValueError("q is None. Give zeros for a cost without a linear term.")
    name = "P" if "P" in arrays else "q"
    shape = tuple(arrays[name].shape)
    if name == "P" and (len(shape) < 2 or shape[-1] != shape[-2]):
        raise ValueError(f"P has shape {shape}. Give a square matrix.")
    if not shape or shape[-1] == 0:
        raise ValueError(f"{name} has shape {shape}. Give at least one variable.")
    return shape[-1]


def _broadcast(array: Any, batch: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    if tuple(array.shape) == batch + shape:
        return array
    if isinstance(array, SparseMatrix):
        return array.with_values(_broadcast(array.values, batch, (array.pattern.size,)))
    return array.__array_namespace__().broadcast_to(array, batch + shape)
