"""Ordering and symbolic factorisation, done on the host once for each pattern."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse

from unrolled_qp.problem.sparse import Pattern


@dataclasses.dataclass(frozen=True)
class Structure:
    """The patterns of P and C. A sparse back end stores P's values, then C's, in one array."""

    P: Pattern
    C: Pattern

    @property
    def n(self) -> int:
        return self.C.shape[1]

    @property
    def m(self) -> int:
        return self.C.shape[0]

    @property
    def stored(self) -> int:
        return self.P.size + self.C.size

    @property
    def rows(self) -> np.ndarray:
        """Each stored value's row in the stacked matrix [P; C]."""
        return np.concatenate([self.P.rows, self.C.rows + self.n])

    @property
    def columns(self) -> np.ndarray:
        return np.concatenate([self.P.columns, self.C.columns])


class Analysis(NamedTuple):
    """The factor's lower triangle, column by column in pivot order, each with its pivot first."""

    order: np.ndarray  # the unknown that each pivot eliminates
    starts: np.ndarray  # where each column's entries start, and where the last one's end
    rows: np.ndarray  # each entry's row
    columns: np.ndarray  # each entry's column
    sources: np.ndarray  # the stored value that each entry starts from, or -1 for zero

    @property
    def work(self) -> int:
        """The multiply-adds of one factorisation."""
        below = np.diff(self.starts).astype(np.int64) - 1
        return int(np.sum(below * (below + 1) // 2))

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        size = np.int64(len(self.order))
        return np.searchsorted(self.columns * size + self.rows, columns * size + rows)


@functools.lru_cache(maxsize=64)
def analyse(structure: Structure) -> Analysis:
    size = structure.n + structure.m
    lower = np.flatnonzero(structure.rows >= structure.columns)
    rows, columns = structure.rows[lower], structure.columns[lower]

    # qdldl orders by approximate minimum degree. It only offers that inside a factorisation,
    # so it gets a diagonally dominant matrix of this pattern.
    upper = scipy.sparse.csc_matrix((np.ones(len(rows)), (columns, rows)), shape=(size, size))
    upper = upper + (size + 1.0) * scipy.sparse.identity(size, format="csc")
    strict, _, order = qdldl.Solver(upper, upper=True).factors()
    strict = scipy.sparse.csc_matrix(strict)
    strict.data[:] = 1  # fill counts even where it cancelled or underflowed
    factor = (strict + scipy.sparse.identity(size, format="csc")).sorted_indices()

    analysis = Analysis(
        order=np.asarray(order, np.int32),
        starts=factor.indptr.astype(np.int32),
        rows=factor.indices.astype(np.int32),
        columns=np.repeat(np.arange(size, dtype=np.int32), np.diff(factor.indptr)),
        sources=np.full(factor.nnz, -1, np.int32),
    )
    pivot_of = np.argsort(order)
    i, j = pivot_of[rows], pivot_of[columns]
    analysis.sources[analysis.locate(np.maximum(i, j), np.minimum(i, j))] = lower
    return analysis
