"""The border: the few dense rows and columns of C, which ruin a diagonal preconditioner."""

from typing import NamedTuple

import numpy as np

from unrolled_qp.problem.cache import bounded_cache
from unrolled_qp.problem.sparse import Pattern

_MOST_DENSE = 512  # rows or columns; the preconditioner's cost is quadratic in their number


class Border(NamedTuple):
    """C = dense rows + dense columns + rest. The `in_` tables index C's stored values."""

    rows: np.ndarray  # the dense ones
    columns: np.ndarray  # those that are dense in the other rows
    in_rows: np.ndarray  # rows x n, where the index C.size stands for a zero
    in_columns: np.ndarray  # m x columns, likewise
    in_rest: np.ndarray
    rest: Pattern

    @property
    def rest_counts(self) -> np.ndarray:
        """How many entries each row has in the rest."""
        return np.bincount(self.rest.rows, minlength=self.rest.shape[0])


@bounded_cache
def border_of(C: Pattern) -> Border:
    (m, n), stored = C.shape, np.arange(C.size)
    rows, is_in_rows = _dense(C.rows, m, length=n)
    others = stored[~is_in_rows]
    columns, is_in_columns = _dense(C.columns[others], n, length=m)
    of_rows, of_columns, rest = stored[is_in_rows], others[is_in_columns], others[~is_in_columns]

    in_rows = np.full((len(rows), n), C.size, np.int32)
    in_rows[np.searchsorted(rows, C.rows[of_rows]), C.columns[of_rows]] = of_rows
    in_columns = np.full((m, len(columns)), C.size, np.int32)
    in_columns[C.rows[of_columns], np.searchsorted(columns, C.columns[of_columns])] = of_columns
    return Border(rows, columns, in_rows, in_columns, rest, Pattern(C.shape, C.keys[rest]))


def _dense(lines: np.ndarray, count: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The dense lines, or none if they are too many, and which entries lie on them."""
    is_dense = np.bincount(lines, minlength=count) >= max(32, length / 10)
    is_dense &= is_dense.sum() <= _MOST_DENSE
    return np.flatnonzero(is_dense), is_dense[lines]
