"""Passing the rows that bound one variable as bounds, and turning their multipliers back.

This covers constraints such as `x >= 0` as well as variables' attributes. CVXPY's own
`BOUNDED_VARIABLES` covers only the second, and fails on a symmetric variable with array bounds.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from unrolled_qp.interop.common import replaced
from unrolled_qp.problem.solution import Certificate, Solution

_Multipliers = TypeVar("_Multipliers", Solution, Certificate)


class _Side(NamedTuple):
    """The variables that have a row `sign * x <= h`, and the tightest such row of each."""

    sign: int
    variables: np.ndarray
    rows: np.ndarray


class BoundRows:
    """Splits `Gx <= h`. A bound's coefficient must be 1 or -1, so that nothing is rounded."""

    def __init__(self, G: Any, h: np.ndarray) -> None:
        G = scipy.sparse.csr_array(G)
        single = np.flatnonzero((np.diff(G.indptr) == 1) & ~np.isnan(h))
        single = single[np.argsort(h[single], kind="stable")]
        columns, values = G.indices[G.indptr[single]], G.data[G.indptr[single]]
        self._is_kept = np.ones(len(h), bool)
        self._is_kept[single[np.abs(values) == 1]] = False
        self._sides = []
        self.arrays = {"G": G[self._is_kept], "h": h[self._is_kept]}
        for name, sign in (("lb", -1), ("ub", 1)):
            variables, first = np.unique(columns[values == sign], return_index=True)
            if len(variables):
                rows = single[values == sign][first]
                self._sides.append(_Side(sign, variables, rows))
                self.arrays[name] = np.full(G.shape[1], sign * np.inf)
                self.arrays[name][variables] = sign * h[rows]

    def in_rows(self, solution: Solution) -> Solution:
        """A solution for `arrays`, as one for the rows that were given."""
        return self._moved(solution, certificate=self._moved(solution.certificate))

    def _moved(self, own: _Multipliers, **changes: Any) -> _Multipliers:
        z = np.zeros(len(self._is_kept))
        z[self._is_kept] = own.z
        for sign, variables, rows in self._sides:
            z[rows] = np.maximum(sign * own.z_box[variables], 0)
        return replaced(own, z=z, z_box=np.zeros_like(own.z_box), **changes)
