"""A problem in OSQP's terms, whose matrices are updated by position in compressed columns."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from unrolled_qp.definitions.constants import INFINITE_BOUND
from unrolled_qp.problem.arrays import as_array
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.sparse import Pattern, SparseMatrix

_DOUBLE = np.dtype(np.float64)


class Columns(NamedTuple):
    """A matrix's values in OSQP's order, and which of them each entry of `pattern` takes."""

    values: np.ndarray
    sources: np.ndarray
    pattern: Pattern

    @classmethod
    def of(cls, name: str, matrix: Any, is_upper_half: bool = False) -> "Columns":
        numbered = matrix.astype(_DOUBLE)
        numbered.data = np.arange(1.0, matrix.nnz + 1)  # from one, as sums drop zeros
        if is_upper_half:
            numbered = numbered + scipy.sparse.triu(numbered, 1).T
        placed = as_array(name, numbered, _DOUBLE)
        values = as_array(name, matrix.data, _DOUBLE)
        return cls(values, placed.values.astype(int) - 1, placed.pattern)

    @property
    def entries(self) -> Any:
        return self.values[self.sources]

    def times(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        into, out_of = (self.pattern.rows, self.pattern.columns)[:: -1 if transposed else 1]
        return np.bincount(into, self.entries * vector[out_of], self.pattern.shape[transposed])

    def updated(self, name: str, values: Any, positions: Any) -> "Columns":
        count = len(self.values)
        if values is None:
            raise ValueError(f"{name}_idx is given without {name}. Give the values too.")
        if positions is None:
            return self._replace(values=vector(name, values, count))
        positions = np.asarray(positions).ravel()
        if not np.isin(positions, np.arange(count)).all():
            raise ValueError(f"{name}_idx must hold whole numbers from 0 to {count - 1}.")
        changed = self.values.copy()
        changed[positions.astype(int)] = vector(name, values, len(positions))
        return self._replace(values=changed)


class Data(NamedTuple):
    P: Columns
    q: np.ndarray
    A: Columns
    l: np.ndarray
    u: np.ndarray

    @classmethod
    def of(cls, P: Any, q: Any, A: Any, l: Any, u: Any) -> "Data":
        if P is None and q is None and A is None:
            raise ValueError("The problem has no variables. Give P, q or A.")
        if (A is None) != (l is None and u is None):
            raise ValueError("Give A with l, u or both, or give none of the three.")
        P, A = (None if matrix is None else _compressed(matrix) for matrix in (P, A))
        n = P.shape[1] if P is not None else A.shape[1] if q is None else np.size(q)
        P = scipy.sparse.csc_array((n, n)) if P is None else _upper_half(P)
        A = scipy.sparse.csc_array((0, n)) if A is None else A
        m = A.shape[0]
        if n == 0:
            raise ValueError("The problem has no variables.")
        q = np.zeros(n) if q is None else vector("q", q, n)
        l = np.full(m, -np.inf) if l is None else vector("l", l, m)
        u = np.full(m, np.inf) if u is None else vector("u", u, m)
        if A.shape[1] != n:
            raise ValueError(f"A has {A.shape[1]} columns. Give one for each of {n} variables.")
        return cls(Columns.of("P", P, is_upper_half=True), q, Columns.of("A", A), l, u)._checked()

    def qp(self) -> QP:
        P, A = (SparseMatrix(matrix.entries, matrix.pattern) for matrix in (self.P, self.A))
        return QP.from_ranges(P, self.q, A, self.l, self.u)

    def updated(self, vectors: dict[str, Any], matrices: dict[str, tuple[Any, Any]]) -> "Data":
        """Both map names to what `OSQP.update` got for them, which may be None."""
        changes: dict[str, Any] = {}
        for name, values in vectors.items():
            if values is not None:
                changes[name] = vector(name, values, len(getattr(self, name)))
        for name, (values, positions) in matrices.items():
            if values is not None or positions is not None:
                changes[name] = getattr(self, name).updated(f"{name}x", values, positions)
        return self._replace(**changes)._checked()

    def _checked(self) -> "Data":
        """Building the QP takes longer than a small solve, so it is done only to name a fault."""
        is_finite = all(np.isfinite(each).all() for each in (self.P.values, self.q, self.A.values))
        fit = (self.l <= self.u) & (self.l < INFINITE_BOUND) & (self.u > -INFINITE_BOUND)
        if not (is_finite and fit.all()):
            self.qp()
        return self


def vector(name: str, given: Any, length: int) -> np.ndarray:
    """A copy, so that the caller may go on changing the array."""
    is_double = isinstance(given, np.ndarray) and given.dtype == _DOUBLE
    array = np.array(given) if is_double else as_array(name, given, _DOUBLE)
    if array.size != length or array.squeeze().ndim > 1:
        raise ValueError(f"{name} has shape {array.shape}. Give {length} numbers.")
    return array.reshape(length)


def _compressed(matrix: Any) -> Any:
    matrix = scipy.sparse.csc_array(matrix, copy=True)
    matrix.sum_duplicates()  # which also sorts each column
    return matrix


def _upper_half(P: Any) -> Any:
    if P.shape[0] != P.shape[1]:
        raise ValueError(f"P has shape {P.shape}. Give a square matrix.")
    lower = scipy.sparse.tril(P, -1)
    if lower.count_nonzero() and abs(lower - scipy.sparse.triu(P, 1).T).max() > 1e-6 * abs(P).max():
        warnings.warn("P is not symmetric. As in OSQP, only its upper half counts.", stacklevel=5)
    return _compressed(scipy.sparse.triu(P))
