"""Turning what callers pass into arrays and sparse matrices of one precision.

Concrete data stays in NumPy here, which costs no compilation and works inside a trace.
"""

import functools
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from unrolled_qp.problem.sparse import Pattern, SparseMatrix, as_sparse
from unrolled_qp.problem.tracing import is_sharded, is_traced


def in_numpy(tree: Any) -> Any:
    """With its concrete arrays in NumPy. Traced ones stay as they are."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), tree)


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def common_float(inputs: Iterable[Any]) -> np.dtype:
    """The widest float among the arrays, at least float32. Lists and integers have no say."""
    widths = [
        value.dtype.itemsize
        for value in inputs
        if isinstance(getattr(value, "dtype", None), np.dtype)
        and jnp.issubdtype(value.dtype, jnp.floating)
        and not getattr(value, "weak_type", False)
    ]
    if widths and max(widths) <= 4:
        return np.dtype(np.float32)
    if widths and default_float() == np.float32:
        _warn_about_precision()
    return default_float()


@functools.cache
def _warn_about_precision() -> None:
    warnings.warn(
        "float64 data is rounded to float32 and solved to float32 tolerances. For full precision, "
        'call jax.config.update("jax_enable_x64", True) at start-up or set JAX_ENABLE_X64=1.',
        stacklevel=4,
    )


def as_array(name: str, value: Any, dtype: np.dtype) -> Any:
    """`value` as a real array or `SparseMatrix` of the given precision."""
    if scipy.sparse.issparse(value):
        value = _from_scipy(value) if value.ndim == 2 else value.toarray()
    if isinstance(value, SparseMatrix):
        values = as_array(name, value.values, dtype)
        if values.shape[-1:] != (value.pattern.size,):
            raise ValueError(
                f"{name} has values of shape {values.shape} for a pattern of "
                f"{value.pattern.size} entries. Give one value for each stored entry."
            )
        return value.with_values(values)
    try:
        array = jnp.asarray(value) if is_traced(value) or is_sharded(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not an array. Give all its rows one length.") from error
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} has dtype {array.dtype}. Give real numbers only.")
    with np.errstate(over="ignore"):  # a huge bound may round to infinity
        return array.astype(dtype)


def _from_scipy(matrix: Any) -> SparseMatrix:
    entries = matrix.tocsr(copy=True)
    entries.sum_duplicates()  # which also sorts each row
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(entries.indptr))
    keys = rows * matrix.shape[1] + entries.indices
    return SparseMatrix(entries.data, Pattern(matrix.shape, keys))


def with_symmetric_pattern(matrix: Any) -> Any:
    """Stores a zero opposite each entry that lacks a mirror image."""
    if not isinstance(matrix, SparseMatrix):
        return matrix
    pattern = matrix.pattern
    return matrix.on(Pattern.of_any(pattern.shape, [pattern.keys, pattern.mirrored_keys]))


def in_layout_of(name: str, matrix: Any, model: Any) -> Any:
    """`matrix`, dense if `model` is dense and else on `model`'s pattern.

    A nonzero outside the pattern raises. If it is traced, it turns the values into NaN instead,
    so that the problem ends `INVALID`.
    """
    if not isinstance(model, SparseMatrix):
        return matrix.todense() if isinstance(matrix, SparseMatrix) else matrix
    given = as_sparse(matrix)
    if given.pattern == model.pattern:
        return given
    outside = np.flatnonzero(model.pattern.locate(given.pattern.keys) == model.pattern.size)
    kept = given.on(model.pattern)
    if outside.size == 0:
        return kept
    lost = given.values[..., outside] != 0
    if is_traced(lost):
        if model.pattern.size == 0:
            raise ValueError(f"{name} stores no entries to replace. Build the QP with a dense one.")
        return kept.with_values(jnp.where(lost.any(-1, keepdims=True), jnp.nan, kept.values))
    if lost.any():
        *problem, position = np.argwhere(lost)[0]
        entry = outside[position]
        index = (*problem, given.pattern.rows[entry], given.pattern.columns[entry])
        raise ValueError(
            f"{entry_name(name, index)} is nonzero, but outside the sparsity pattern of {name}. "
            "Build a new QP, storing an explicit zero wherever a value may appear later."
        )
    return kept


def entry_name(name: str, index: Iterable[Any]) -> str:
    subscript = ", ".join(str(int(i)) for i in index)
    return f"{name}[{subscript}]" if subscript else name
