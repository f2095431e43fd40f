"""A problem in OSQP's terms, whose matrices are updated by position in compressed columns."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from unrolled_qp.problem.arrays import as_array, as_numbers, with_symmetric_pattern
from unrolled_qp.problem.bounds import widened_uncrossed
from unrolled_qp.problem.sparse import Pattern, SparseMatrix
from unrolled_qp.problem.validation import is_asymmetric

_DOUBLE = np.dtype(np.float64)


class Columns(NamedTuple):
    """A matrix's values in OSQP's order, and which of them each entry of `pattern` takes."""

    values: np.ndarray
    sources: np.ndarray
    pattern: Pattern

    @classmethod
    def of(cls, name: str, matrix: Any, is_upper_half: bool = False) -> "Columns":
        """From a sorted CSC matrix. If it is to be symmetric, its lower half is left out."""
        n, values = matrix.shape[1], as_array(name, matrix.data, _DOUBLE)
        rows, columns = matrix.indices.astype(int), np.repeat(np.arange(n), np.diff(matrix.indptr))
        sources = np.arange(len(values))
        if is_upper_half:
            rows, columns, values = (each[rows <= columns] for each in (rows, columns, values))
            above = np.flatnonzero(rows < columns)
            sources = np.concatenate([np.arange(len(values)), above])
            rows, columns = np.append(rows, columns[above]), np.append(columns, rows[above])
        order = np.argsort(keys := rows * n + columns)
        return cls(values, sources[order], Pattern(matrix.shape, keys[order]))

    @property
    def entries(self) -> Any:
        return self.values[self.sources]

    @property
    def matrix(self) -> SparseMatrix:
        return SparseMatrix.of(self.entries, self.pattern)

    def times(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        into, out_of = (self.pattern.rows, self.pattern.columns)[:: -1 if transposed else 1]
        return np.bincount(into, self.entries * vector[out_of], self.pattern.shape[transposed])

    def updated(self, name: str, values: Any, positions: Any) -> "Columns":
        count = len(self.values)
        if values is None:
            raise ValueError(f"{name}_idx is given without {name}. Give the values too.")
        if positions is None:
            return Columns(vector(name, values, count), self.sources, self.pattern)
        positions = np.ravel(as_numbers(f"{name}_idx", positions))
        is_whole = positions.dtype.kind in "iu" or (positions == np.floor(positions)).all()
        if not is_whole or np.count_nonzero((positions < 0) | (positions >= count)):
            raise ValueError(f"{name}_idx must hold whole numbers from 0 to {count - 1}.")
        changed = self.values.copy()
        changed[positions.astype(int)] = vector(name, values, len(positions))
        return Columns(changed, self.sources, self.pattern)


class Data(NamedTuple):
    """Its arrays never change, so results and recordings can share them."""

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
        P = None if P is None else _compressed("P", P)
        A = None if A is None else _compressed("A", A)
        n = P.shape[1] if P is not None else A.shape[1] if q is None else np.size(q)
        P = scipy.sparse.csc_array((n, n)) if P is None else P
        _check_halves(P)
        A = scipy.sparse.csc_array((0, n)) if A is None else A
        m = A.shape[0]
        if n == 0:
            raise ValueError("The problem has no variables.")
        given = l, u
        q = np.zeros(n) if q is None else vector("q", q, n)
        l = np.full(m, -np.inf) if l is None else vector("l", l, m)
        u = np.full(m, np.inf) if u is None else vector("u", u, m)
        if A.shape[1] != n:
            raise ValueError(f"A has {A.shape[1]} columns. Give one for each of {n} variables.")
        l = _uncrossed(l, u, *given)
        return cls(Columns.of("P", P, is_upper_half=True), q, Columns.of("A", A), l, u)

    def arrays(self) -> dict[str, Any]:
        """The arguments of `QP`."""
        return {"P": self.P.matrix, "q": self.q, "G": self.A.matrix, "h": self.u, "h_lower": self.l}

    def updated(
        self, q: Any, l: Any, u: Any, Px: Any, Px_idx: Any, Ax: Any, Ax_idx: Any
    ) -> tuple["Data", dict[str, np.ndarray]]:
        """The data after `OSQP.update`, and the changes as `Workspace.update` takes them."""
        P, cost, A, lower, upper = self
        changes = {}
        if q is not None:
            changes["q"] = cost = vector("q", q, len(cost))
        if l is not None:
            changes["h_lower"] = lower = vector("l", l, len(lower))
        if u is not None:
            changes["h"] = upper = vector("u", u, len(upper))
        if not (_is_double(l) and _is_double(u)):
            changes["h_lower"] = lower = _uncrossed(lower, upper, l, u)
        if Px is not None or Px_idx is not None:
            P = P.updated("Px", Px, Px_idx)
            changes["P"] = P.entries  # whose rows are also its columns
        if Ax is not None or Ax_idx is not None:
            A = A.updated("Ax", Ax, Ax_idx)
            changes["G"] = A.values
        return Data(P, cost, A, lower, upper), changes


def vector(name: str, given: Any, length: int) -> np.ndarray:
    """A copy, so that the caller may go on changing the array."""
    array = np.asarray(as_array(name, given, _DOUBLE))
    if array.shape == (length,):
        return array
    if array.size != length or array.squeeze().ndim > 1:
        raise ValueError(f"{name} has shape {array.shape}. Give {length} numbers.")
    return array.reshape(length)


def _is_double(given: Any) -> bool:
    return given is None or (type(given) is np.ndarray and given.dtype == _DOUBLE)


def _uncrossed(l: np.ndarray, u: np.ndarray, given_l: Any, given_u: Any) -> np.ndarray:
    """`l`, which may exceed `u` by the rounding of float32 if either was given in that."""
    return widened_uncrossed({"l": l, "u": u}, {"l": given_l, "u": given_u}, [("l", "u")])["l"]


def _compressed(name: str, matrix: Any) -> Any:
    if not scipy.sparse.issparse(matrix):
        matrix = np.asarray(as_array(name, matrix, _DOUBLE))
    elif matrix.format == "csc" and matrix.has_canonical_format:
        return matrix
    matrix = scipy.sparse.csc_array(matrix, copy=True)
    matrix.sum_duplicates()  # which also sorts each column
    return matrix


def _check_halves(P: Any) -> None:
    if P.shape[0] != P.shape[1]:
        raise ValueError(f"P has shape {P.shape}. Give a square matrix.")
    is_below = P.indices > np.repeat(np.arange(P.shape[1]), np.diff(P.indptr))
    if np.count_nonzero(P.data[is_below]):
        with np.errstate(invalid="ignore"):  # an infinite entry is reported later
            differs = is_asymmetric(with_symmetric_pattern(as_array("P", P, _DOUBLE)), np)
        if differs.any():
            message = "P is not symmetric. As in OSQP, only its upper half counts."
            warnings.warn(message, stacklevel=4)
