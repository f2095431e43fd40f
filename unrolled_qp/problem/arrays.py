"""Turning what callers pass into arrays and sparse matrices of one precision.

Concrete data stays in NumPy here, which costs no compilation and works inside a trace.
"""

import decimal
import functools
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from unrolled_qp import forks
from unrolled_qp.problem import shared
from unrolled_qp.problem.sparse import Pattern, SparseMatrix, as_sparse, from_scipy
from unrolled_qp.problem.tracing import is_sharded, is_traced

_REAL = numbers.Real, decimal.Decimal, np.bool_
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


def in_numpy(tree: Any) -> Any:
    """With its concrete arrays in NumPy. Traced ones stay as they are."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), tree)


def fetched(tree: Any) -> Any:
    """With all its arrays in NumPy."""
    try:
        return tree if type(tree) is np.ndarray else jax.tree.map(np.asarray, tree)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            "This needs concrete arrays, and got traced ones. Inside jit, vmap and grad, use "
            "uq.solve."
        ) from None


def default_float() -> np.dtype:
    return _FLOAT64 if jax.enable_x64.value else _FLOAT32


def common_float(inputs: Iterable[Any]) -> np.dtype:
    """`given_float`, as far as JAX's flag allows."""
    inputs = list(inputs)
    if default_float() == np.float64:
        return given_float(inputs)
    if any(width > 4 for value in inputs for width in float_widths(value)):
        _warn_about_precision()
    return default_float()


def given_float(inputs: Iterable[Any]) -> np.dtype:
    """The widest float among the arrays, at least float32. Lists and integers have no say."""
    dtype: np.dtype = _FLOAT64
    for value in inputs:
        for width in float_widths(value):
            if width > 4:
                return _FLOAT64
            dtype = _FLOAT32
    return dtype


def float_widths(value: Any) -> list[int]:
    """The bytes in each float of an array, or of each column of a pandas table."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return [value.itemsize]
    if value is None or getattr(value, "weak_type", False):
        return []
    dtypes = [value.dtype] if hasattr(value, "dtype") else getattr(value, "dtypes", [])
    plain = (getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes)
    return [
        d.itemsize for d in plain if isinstance(d, np.dtype) and jnp.issubdtype(d, jnp.floating)
    ]


@functools.cache
def _warn_about_precision() -> None:
    warnings.warn(
        "float64 data is rounded to float32 and solved to float32 tolerances. For full precision, "
        'call jax.config.update("jax_enable_x64", True) at start-up or set JAX_ENABLE_X64=1. '
        "A Workspace keeps the float64 data and solves in float64 either way.",
        stacklevel=4,
    )


def as_array(name: str, value: Any, dtype: np.dtype) -> Any:
    """A copy of `value`, as a real array or `SparseMatrix` of the given precision."""
    if type(value) is np.ndarray and value.dtype == dtype:
        return shared.mapped(np.ndarray.copy, value)
    if scipy.sparse.issparse(value):
        value = from_scipy(value) if value.ndim == 2 else value.toarray()
    if isinstance(value, list | tuple) and value and _is_sparse_matrix(value[0]):
        raise ValueError(
            f"{name} is a list of sparse matrices. Make a problem of each, and a batch of those "
            "with uq.stack."
        )
    if isinstance(value, SparseMatrix):
        values = as_array(name, value.values, dtype)
        if values.shape[-1:] != (value.pattern.size,):
            raise ValueError(
                f"{name} has values of shape {values.shape} for a pattern of "
                f"{value.pattern.size} entries. Give one value for each stored entry."
            )
        return SparseMatrix.of(values, value.pattern)
    array = as_numbers(name, value)
    with np.errstate(over="ignore"):  # a huge bound may round to infinity
        return shared.mapped(lambda own: own.astype(dtype), array)


def _is_sparse_matrix(value: Any) -> bool:
    return isinstance(value, SparseMatrix) or scipy.sparse.issparse(value)


def as_numbers(name: str, value: Any) -> Any:
    """A dense `value` as a real array, in its own precision."""
    if type(value) is float:
        return np.asarray(value)
    if needs_jax := is_traced(value) or is_sharded(value):
        forks.require_runtime()
    try:
        array = jnp.asarray(value) if needs_jax else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not an array. Give all its rows one length.") from error
    # NumPy has by now turned the numbers in a list with text into text, and pandas' NA into NaN.
    is_nullable = hasattr(getattr(value, "dtype", None), "na_value")
    if array.dtype.kind in "OSUT" or (is_nullable and (array != array).any()):
        return _from_objects(name, np.asarray(value, object))
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} has dtype {array.dtype}. Give real numbers only.")
    return array


def _from_objects(name: str, objects: np.ndarray) -> np.ndarray:
    """Checks the types first, since NumPy would parse text and take None for NaN."""
    if others := {kind for kind in set(map(type, objects.flat)) if not issubclass(kind, _REAL)}:
        index, entry = next(item for item in np.ndenumerate(objects) if type(item[1]) in others)
        fault = f"a {type(entry).__name__}"
        if isinstance(entry, str | bytes):
            fault = f"the text {entry!r}"
        elif entry is None or type(entry).__name__ == "NAType":
            fault = f"missing ({entry})"
        raise ValueError(f"{entry_name(name, index)} is {fault}. Give real numbers only.")
    try:
        return objects.astype(np.float64)
    except OverflowError as error:
        raise ValueError(f"{name} holds a number that is too large for a float.") from error


def with_symmetric_pattern(matrix: Any) -> Any:
    """Stores a zero opposite each entry that lacks a mirror image."""
    if not isinstance(matrix, SparseMatrix):
        return matrix
    pattern = matrix.pattern
    if pattern.is_symmetric:
        return matrix
    symmetric = Pattern.of_any(pattern.shape, [pattern.keys, pattern.mirrored_keys])
    symmetric.unpadded = pattern
    return matrix.on(symmetric)


def in_layout_of(name: str, matrix: Any, pattern: Pattern | None) -> Any:
    """`matrix` on the pattern, or dense if there is none.

    A nonzero outside the pattern raises. If it is traced, it turns the values into NaN instead,
    so that the problem ends `INVALID`.
    """
    if pattern is None:
        return matrix.todense() if isinstance(matrix, SparseMatrix) else matrix
    given = as_sparse(matrix)
    if given.pattern == pattern:
        return SparseMatrix.of(given.values, pattern)
    outside = np.flatnonzero(pattern.locate(given.pattern.keys) == pattern.size)
    kept = given.on(pattern)
    if outside.size == 0:
        return kept
    lost = given.values[..., outside] != 0
    if is_traced(lost):
        if pattern.size == 0:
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
