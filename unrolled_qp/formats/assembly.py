"""From the two-sided rows that files hold to the layout of a `QP`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from unrolled_qp.definitions.constants import INFINITE_BOUND
from unrolled_qp.formats.text import LineError
from unrolled_qp.problem.qp import QP


class Cost(NamedTuple):
    P: scipy.sparse.csr_array | None
    q: np.ndarray
    offset: float

    def negated(self) -> "Cost":
        # Subtracting from zero leaves no negative zeros.
        return Cost(None if self.P is None else -self.P, 0.0 - self.q, 0.0 - self.offset)


class Sides(NamedTuple):
    """The lower and upper bounds of rows or of variables."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def is_equality(self) -> np.ndarray:
        return self.lower == self.upper

    def check(self, describe: Callable[[int], str], lines: np.ndarray | None = None) -> None:
        """Refuses bounds that no number meets, in the file's own terms."""
        lower, upper = self
        is_possible = (lower <= upper) & (lower < INFINITE_BOUND) & (upper > -INFINITE_BOUND)
        if is_possible.all():
            return
        index = int(np.argmin(is_possible))
        cause = (
            f"{describe(index)} has the bounds {lower[index]} and {upper[index]}, "
            "with no finite value between them. Correct one of them."
        )
        raise ValueError(cause) if lines is None else LineError(lines[index], cause)


def with_infinities(bounds: np.ndarray, threshold: float = INFINITE_BOUND) -> np.ndarray:
    return np.where(abs(bounds) >= threshold, np.copysign(np.inf, bounds), bounds)


def assemble(cost: Cost, matrix: scipy.sparse.csr_array, sides: Sides, bounds: Sides) -> QP:
    """The problem with its equality rows in A and the others in G, each in the given order."""
    is_equality = sides.is_equality
    return QP(
        cost.P,
        cost.q,
        G=matrix[~is_equality],
        h=with_infinities(sides.upper[~is_equality]),
        h_lower=_unless_absent(sides.lower[~is_equality]),
        A=matrix[is_equality],
        b=sides.upper[is_equality],
        lb=_unless_absent(bounds.lower),
        ub=_unless_absent(bounds.upper),
        offset=cost.offset,
    )


def row_names(names: Sequence[str], sides: Sides) -> dict[str, list[str]]:
    """The names of a solution's y and z, for the rows that `assemble` got."""
    rows = np.array(names, object)
    return {"y": list(rows[sides.is_equality]), "z": list(rows[~sides.is_equality])}


def _unless_absent(bounds: np.ndarray) -> np.ndarray | None:
    bounds = with_infinities(bounds)
    return None if np.isinf(bounds).all() else bounds
