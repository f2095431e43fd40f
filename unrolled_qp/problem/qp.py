"""The quadratic program as its caller states it."""

from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from unrolled_qp.problem import shapes
from unrolled_qp.problem.arrays import as_array, common_float, in_layout_of, with_symmetric_pattern
from unrolled_qp.problem.sparse import Matrix, SparseMatrix, as_sparse, nonzeros, stack_sparse
from unrolled_qp.problem.tracing import is_remote, is_traced
from unrolled_qp.problem.validation import raise_if_invalid

NO_BOUND = {"lb": -np.inf, "ub": np.inf, "h_lower": -np.inf}


class QP(eqx.Module):
    """A convex quadratic program, or a batch of them along a leading axis.

        minimise    x'Px / 2 + q'x + offset
        subject to  h_lower <= Gx <= h,   Ax = b,   lb <= x <= ub

    Matrices may be NumPy, JAX, SciPy sparse or nested lists. A bound of magnitude 1e19 or more
    is infinite. Bad data raises a ValueError; if it is traced, solving it gives `INVALID`.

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
        inputs = zip(shapes.AXES, (P, q, G, h, A, b, lb, ub, h_lower, offset), strict=True)
        given = {name: value for name, value in inputs if value is not None}
        dtype = common_float(value for name, value in given.items() if name != "offset")
        arrays = {name: as_array(name, value, dtype) for name, value in given.items()}
        arrays = shapes.complete(arrays, dtype)
        arrays["P"] = with_symmetric_pattern(arrays["P"])
        if not is_traced(arrays) and not any(map(is_remote, jax.tree.leaves(arrays))):
            raise_if_invalid(arrays)
        _assign(self, arrays)

    @classmethod
    def from_ranges(cls, P: Any, q: Any, A: Any, l: Any, u: Any) -> "QP":
        """The problem with constraints `l <= Ax <= u`. Every row goes to G, in order."""
        return cls(P, q, G=A, h=u, h_lower=l)

    def replace(self, **changes: Any) -> "QP":
        """A copy with some arrays changed, keeping the sizes, precision and sparsity patterns.

        Only shapes and patterns are checked here; `solve` checks the values.
        """
        arrays, sizes = arrays_of(self), sizes_of(self)
        for name, value in changes.items():
            if name not in arrays:
                raise TypeError(f"A QP has no array {name!r}. It has {', '.join(arrays)}.")
            if value is None and name not in NO_BOUND:
                raise ValueError(f"{name} cannot be removed by replace. Build a new QP.")
            new = None if value is None else as_array(name, value, self.q.dtype)
            if name in shapes.MATRICES:
                shapes.batch_axes(name, new, sizes)
                new = in_layout_of(name, new, arrays[name])
            arrays[name] = new
        present = {name: array for name, array in arrays.items() if array is not None}
        return unchecked(shapes.conform(present, sizes, self.batch_shape))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch; `()` for one problem."""
        return self.q.shape[:-1]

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
        if is_traced((self, chosen)):
            return jax.tree.map(lambda array: array[chosen], self)
        return jax.tree.map(lambda array: jax.device_put(np.asarray(array)[chosen]), self)

    def __iter__(self) -> Iterator["QP"]:
        return (self[index] for index in range(len(self)))


def stack(qps: Iterable[QP]) -> QP:
    """Problems of one size as a batch. Each matrix keeps the union of the problems' nonzeros."""
    qps = list(qps)
    if not qps:
        raise ValueError("stack got no problems. Give at least one.")
    for index, qp in enumerate(qps):
        if not isinstance(qp, QP):
            raise TypeError(f"Problem {index} is a {type(qp).__name__}. Give QP objects.")
        if (sizes_of(qp), qp.batch_shape) != (sizes_of(qps[0]), qps[0].batch_shape):
            raise ValueError(
                f"Problem {index} has {_describe_size(qp)}, but problem 0 has "
                f"{_describe_size(qps[0])}. Stack each size by itself."
            )
    xp: Any = jnp if is_traced(qps) else np
    dtype = np.result_type(*(qp.q.dtype for qp in qps))
    problems = jax.tree.map(lambda array: xp.asarray(array, dtype), [arrays_of(qp) for qp in qps])
    arrays = {name: _stack_array(name, problems, xp) for name in shapes.AXES}
    return unchecked(arrays | {"P": with_symmetric_pattern(arrays["P"])})


def arrays_of(qp: QP) -> dict[str, Any]:
    return {name: getattr(qp, name) for name in shapes.AXES}


def sizes_of(qp: QP) -> dict[str, int]:
    return {"n": qp.q.shape[-1], "m": qp.h.shape[-1], "p": qp.b.shape[-1]}


def _describe_size(qp: QP) -> str:
    text = "{n} variables, {m} rows in G and {p} in A".format(**sizes_of(qp))
    return f"{text} in a batch of shape {qp.batch_shape}" if qp.batch_shape else text


def _stack_array(name: str, problems: list[dict[str, Any]], xp: Any) -> Any:
    arrays = [problem[name] for problem in problems]
    if name in shapes.MATRICES:
        return _stack_matrices(arrays)
    model = next((array for array in arrays if array is not None), None)
    if model is None:
        return None
    return xp.stack([xp.full_like(model, NO_BOUND[name]) if a is None else a for a in arrays])


def _stack_matrices(matrices: list[Any]) -> Any:
    sparse = [nonzeros(m) if isinstance(m, np.ndarray) else as_sparse(m) for m in matrices]
    stacked = stack_sparse(sparse)
    if stacked.pattern.is_full and not any(isinstance(matrix, SparseMatrix) for matrix in matrices):
        return stacked.todense()
    return stacked


def unchecked(arrays: dict[str, Any]) -> QP:
    qp = object.__new__(QP)
    _assign(qp, arrays)
    return qp


def _assign(qp: QP, arrays: dict[str, Any]) -> None:
    with jax.ensure_compile_time_eval():  # concrete data stays so, inside a trace too
        arrays = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jnp.asarray(a), arrays)
    for name in shapes.AXES:
        object.__setattr__(qp, name, arrays.get(name))
