"""Making a batch of single problems."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from unrolled_qp.problem import shapes, shared
from unrolled_qp.problem.arrays import with_symmetric_pattern
from unrolled_qp.problem.held import held_by, rounded
from unrolled_qp.problem.qp import (
    NO_BOUND,
    QP,
    arrays_of,
    float_of,
    host_arrays,
    sizes_of,
    unchecked,
)
from unrolled_qp.problem.sparse import Pattern, SparseMatrix, as_sparse, nonzeros, stack_sparse
from unrolled_qp.problem.tracing import is_traced


def stack(qps: Iterable[QP]) -> QP:
    """Problems of one size as a batch. Each matrix keeps the union of the problems' nonzeros.

    An array that is the same in all problems is stored once.
    """
    qps = list(qps)
    if not qps:
        raise ValueError("stack got no problems. Give at least one.")
    for index, qp in enumerate(qps):
        if not isinstance(qp, QP):
            raise TypeError(f"Problem {index} is a {type(qp).__name__}. Give QP objects.")
    xp: Any = jnp if is_traced([qp for qp in qps if held_by(qp) is None]) else np
    problems = [host_arrays(qp) if xp is np else arrays_of(qp) for qp in qps]
    columns = {name: [problem[name] for problem in problems] for name in shapes.AXES}
    sizes = [(q.shape, h.shape, b.shape) for q, h, b in zip(*map(columns.get, "qhb"), strict=True)]
    if index := next((i for i, size in enumerate(sizes) if size != sizes[0]), 0):
        raise ValueError(
            f"Problem {index} has {_describe_size(qps[index])}, but problem 0 has "
            f"{_describe_size(qps[0])}. Stack each size by itself."
        )
    if len(floats := {q.dtype for q in columns["q"]}) > 1:
        columns = jax.tree.map(lambda array: rounded(array, np.result_type(*floats)), columns)
    arrays = {name: _stack_array(name, arrays, xp) for name, arrays in columns.items()}
    dtype = np.result_type(*set(map(float_of, qps)))
    return unchecked(arrays | {"P": with_symmetric_pattern(arrays["P"])}, dtype)


def _describe_size(qp: QP) -> str:
    text = "{n} variables, {m} rows in G and {p} in A".format(**sizes_of(qp))
    return f"{text} in a batch of shape {qp.batch_shape}" if qp.batch_shape else text


def _stack_array(name: str, arrays: list[Any], xp: Any) -> Any:
    if name in shapes.MATRICES:
        return _stack_matrices(arrays)
    model = next((array for array in arrays if array is not None), None)
    if model is None:
        return None
    arrays = [xp.full_like(model, NO_BOUND[name]) if a is None else a for a in arrays]
    return shared.stacked(arrays) if xp is np else jnp.stack(arrays)


def _stack_matrices(matrices: list[Any]) -> Any:
    if all(type(matrix) is np.ndarray for matrix in matrices):
        return _stack_dense(matrices)
    sparse = [nonzeros(m) if isinstance(m, np.ndarray) else as_sparse(m) for m in matrices]
    stacked = stack_sparse(sparse)
    if stacked.pattern.is_full and not any(isinstance(matrix, SparseMatrix) for matrix in matrices):
        return stacked.todense()
    return stacked


def _stack_dense(matrices: list[np.ndarray]) -> Any:
    """It never holds more than the nonzeros of them all."""
    first, count = matrices[0], len(matrices)
    distinct = matrices[:1] if shared.are_same(matrices) else matrices
    is_used = first != 0
    for matrix in () if is_used.all() else distinct:
        np.logical_or(is_used, matrix, out=is_used)
    keys = np.flatnonzero(is_used.any(axis=tuple(range(first.ndim - 2))))
    pattern = Pattern(first.shape[-2:], keys)
    if pattern.is_full:
        return shared.stacked(distinct * (count // len(distinct)))
    values = [matrix.reshape(*first.shape[:-2], -1)[..., keys] for matrix in distinct]
    return SparseMatrix.of(shared.stacked(values * (count // len(values))), pattern)
