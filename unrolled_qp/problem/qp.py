"""The quadratic program as its caller states it."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from unrolled_qp import forks
from unrolled_qp.problem import shapes, shared
from unrolled_qp.problem.arrays import (
    as_array,
    common_float,
    fetched,
    given_float,
    in_layout_of,
    with_symmetric_pattern,
)
from unrolled_qp.problem.bounds import widened_uncrossed
from unrolled_qp.problem.held import Held, HoldsArrays, held_by, hold, is_on_host, rounded
from unrolled_qp.problem.plain import plain_arrays
from unrolled_qp.problem.sparse import (
    Matrix,
    pattern_if_sparse,
)
from unrolled_qp.problem.tracing import is_remote, is_sharded, is_traced
from unrolled_qp.problem.validation import raise_if_invalid

NO_BOUND = {"lb": -np.inf, "ub": np.inf, "h_lower": -np.inf}


class QP(HoldsArrays):
    """A convex quadratic program, or a batch of them along a leading axis.

        minimise    x'Px / 2 + q'x + offset
        subject to  h_lower <= Gx <= h,   Ax = b,   lb <= x <= ub

    Matrices may be NumPy, JAX, SciPy sparse, pandas or nested lists. A bound of magnitude 1e19 or
    more is infinite. Bad data raises a ValueError; if it is traced, solving it gives `INVALID`.

    Examples:
        >>> qp = QP(P=[[2, 0], [0, 2]], q=[-2, -5], G=[[1, 1]], h=[1], lb=0)
    """

    P: Matrix
    q: Float[Array, "*batch n"]
    G: Matrix
    h: Float[Array, "*batch m"]
    A: Matrix
    b: Float[Array, "*batch p"]
    lb: Float[Array, "*batch n"] | None
    ub: Float[Array, "*batch n"] | None
    h_lower: Float[Array, "*batch m"] | None
    offset: Float[Array, " *batch"]

    def __init__(
        self,
        P: Any,
        q: Any,
        G: Any = None,
        h: Any = None,
        A: Any = None,
        b: Any = None,
        lb: Any = None,
        ub: Any = None,
        h_lower: Any = None,
        offset: Any = 0.0,
    ) -> None:
        inputs = P, q, G, h, A, b, lb, ub, h_lower, offset
        given = dict(zip(shapes.AXES, inputs, strict=True))
        if (arrays := plain_arrays(given)) is not None:
            _assign(self, arrays, common_float([q]))
            return
        typed = [value for name, value in given.items() if name != "offset"]
        dtype = common_float(typed)
        arrays = completed(given, _float_to_keep(dtype, given_float(typed), given))
        if all(map(is_on_host, arrays.values())):
            raise_if_invalid({name: rounded(array, dtype) for name, array in arrays.items()})
        elif not is_traced(arrays) and not any(map(is_remote, jax.tree.leaves(arrays))):
            raise_if_invalid(arrays)
        _assign(self, arrays, dtype)

    @classmethod
    def from_ranges(cls, P: Any, q: Any, A: Any, l: Any, u: Any) -> "QP":
        """The problem with constraints `l <= Ax <= u`. Every row goes to G, in order."""
        return cls(P, q, G=A, h=u, h_lower=l)

    def replace(self, **changes: Any) -> "QP":
        """A copy with some arrays changed, keeping the sizes, precision and sparsity patterns.

        Only shapes and patterns are checked here; `solve` checks the values.
        """
        held, sizes = held_by(self), sizes_of(self)
        if held is None or not _suits_host(changes):
            held, arrays = {}, arrays_of(self)
        else:
            arrays = host_arrays(self)
        before, dtype = dict(arrays), arrays["q"].dtype
        for name, value in changes.items():
            if name not in arrays:
                raise TypeError(f"A QP has no array {name!r}. It has {', '.join(arrays)}.")
            if value is None and name not in NO_BOUND:
                raise ValueError(f"{name} cannot be removed by replace. Build a new QP.")
            new = None if value is None else as_array(name, value, dtype)
            if name in shapes.MATRICES:
                shapes.batch_axes(name, new, sizes)
                new = in_layout_of(name, new, pattern_if_sparse(arrays[name]))
            arrays[name] = new
        present = {name: array for name, array in arrays.items() if array is not None}
        arrays = widened_uncrossed(shapes.conform(present, sizes, self.batch_shape), changes)
        kept = {name: own for name, own in held.items() if arrays.get(name) is before[name]}
        qp = object.__new__(QP)
        _assign(qp, arrays, float_of(self), kept)
        return qp

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch; `()` for one problem."""
        return at_hand(self, "q").shape[:-1]

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("This QP is one problem, not a batch. Make a batch with stack.")
        return self.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "QP":
        """The problems of a batch that an integer, slice, index array or mask picks."""
        positions = np.arange(len(self))
        # NumPy raises for an index out of range, where JAX would clamp it.
        chosen = index if is_traced(index) else positions[index]
        if held_by(self) is not None and not is_traced(chosen):
            picked = jax.tree.map(lambda array: shared.selected(array, chosen), host_arrays(self))
            return unchecked(picked, float_of(self))
        if is_traced((self, chosen)):
            return jax.tree.map(lambda array: array[chosen], self)
        return jax.tree.map(lambda array: jax.device_put(np.asarray(array)[chosen]), self)

    def __iter__(self) -> Iterator["QP"]:
        return (self[index] for index in range(len(self)))

    def __reduce_ex__(self, protocol: Any) -> Any:
        if held_by(self) is not None:
            return _unpickled, (host_arrays(self), float_of(self))
        dtypes = [getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(self.q)]
        return _blank, (type(self), *dtypes), *super().__reduce_ex__(protocol)[2:]


# Stored pickles know these two names, and `unchecked`.
def _unpickled(arrays: dict[str, Any], dtype: np.dtype) -> QP:
    common_float([np.zeros(0, dtype)])  # which warns if this process has no float64
    return unchecked(arrays, dtype)


def _blank(kind: type[QP], dtype: np.dtype | None = None) -> QP:
    common_float([] if dtype is None else [np.zeros(0, dtype)])
    return object.__new__(kind)


def completed(given: Mapping[str, Any], dtype: np.dtype) -> dict[str, Any]:
    """Copies of `QP`'s arguments, with checked shapes and with the absent ones filled in."""
    given = {name: value for name, value in given.items() if value is not None}
    arrays = {name: as_array(name, value, dtype) for name, value in given.items()}
    arrays = widened_uncrossed(shapes.complete(arrays, dtype), given)
    arrays["P"] = with_symmetric_pattern(arrays["P"])
    return arrays


def arrays_of(qp: QP) -> dict[str, Any]:
    return {name: getattr(qp, name) for name in shapes.AXES}


def host_arrays(qp: QP) -> dict[str, Any]:
    """In NumPy and not to be changed. They are the caller's float64 even if the fields are not."""
    if (held := held_by(qp)) is None:
        return fetched(arrays_of(qp))
    return {name: held[name].host if name in held else None for name in shapes.AXES}


def in_numpy(qp: QP) -> QP:
    """With NumPy's arrays as its very fields, so that flattening it puts nothing on a device."""
    result = object.__new__(QP)
    for name, array in host_arrays(qp).items():
        object.__setattr__(result, name, None if array is None else rounded(array, float_of(qp)))
    return result


def on_host(tree: Any) -> Any:
    """With the data that its problems hold on the host as their fields."""

    def is_problem(node: Any) -> bool:
        return isinstance(node, QP)

    def unheld(node: Any) -> Any:
        return in_numpy(node) if is_problem(node) and held_by(node) is not None else node

    return jax.tree.map(unheld, tree, is_leaf=is_problem)


def at_hand(qp: QP, name: str) -> Any:
    """An array for its shape or pattern, wherever it is. Reading a field would start JAX."""
    if (held := held_by(qp)) is None:
        return getattr(qp, name)
    return held[name].host if name in held else None


def float_of(qp: QP) -> np.dtype:
    """The fields' precision."""
    return qp.q.dtype if (held := held_by(qp)) is None else held["q"].dtype


def sizes_of(qp: QP) -> dict[str, int]:
    n, m, p = (at_hand(qp, name).shape[-1] for name in "qhb")
    return {"n": n, "m": m, "p": p}


def unchecked(arrays: dict[str, Any], dtype: np.dtype | None = None) -> QP:
    """It takes over the arrays. Those on the host get fields in `dtype`, if JAX's flag allows."""
    qp = object.__new__(QP)
    dtype = arrays["q"].dtype if dtype is None else dtype
    _assign(qp, arrays, jax.dtypes.canonicalize_dtype(dtype))
    return qp


def _assign(qp: QP, arrays: dict[str, Any], dtype: np.dtype, kept: Mapping[str, Held] = {}) -> None:
    if type(qp) is QP and hold(qp, arrays, dtype, kept):
        return

    def placed(array: Any) -> jax.Array:
        if isinstance(array, jax.Array):
            return array
        forks.require_runtime()
        return jnp.asarray(rounded(array, dtype))

    with jax.ensure_compile_time_eval():  # concrete data stays so, inside a trace too
        arrays = jax.tree.map(placed, arrays)
    for name in shapes.AXES:
        object.__setattr__(qp, name, arrays.get(name))


def _float_to_keep(of_fields: np.dtype, widest: np.dtype, given: dict[str, Any]) -> np.dtype:
    return widest if widest == of_fields or _suits_host(given) else of_fields


def _suits_host(given: dict[str, Any]) -> bool:
    leaves = jax.tree.leaves([value for value in given.values() if type(value) is not np.ndarray])
    return not is_traced(leaves) and not any(map(is_sharded, leaves))
