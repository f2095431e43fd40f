"""The patterns of a system, which are all that the host's analysis looks at."""

import dataclasses
from typing import TypeAlias

import numpy as np
import scipy.sparse

from unrolled_qp.problem.sparse import Pattern

Graph: TypeAlias = scipy.sparse.csr_array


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
    def size(self) -> int:
        return self.n + self.m

    @property
    def stored(self) -> int:
        return self.P.size + self.C.size

    @property
    def nbytes(self) -> int:
        return self.P.nbytes + self.C.nbytes

    @property
    def for_kernel(self) -> tuple[int, np.ndarray, int, np.ndarray]:
        """The arguments of the functions in kernel/python/analysis.cc."""
        return self.n, self.P.keys, self.m, self.C.keys

    @property
    def rows(self) -> np.ndarray:
        """Each stored value's row in the stacked matrix [P; C]."""
        return np.concatenate([self.P.rows, self.C.rows + self.n])

    @property
    def columns(self) -> np.ndarray:
        return np.concatenate([self.P.columns, self.C.columns])

    def graph(self) -> Graph:
        """Joins the unknowns, variables and then rows, that share a stored value."""
        rows, columns = self.rows, self.columns
        ends = rows[rows > columns], columns[rows > columns]
        lower = Graph((np.ones(len(ends[0]), np.int8), ends), shape=(self.size, self.size))
        return lower + lower.T
