"""What a reader returns."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from unrolled_qp.problem.qp import QP


class Stated(NamedTuple):
    """A problem, and what else its file says about it."""

    qp: QP
    is_maximised: bool = False  # then `qp` has the negated cost
    names: Mapping[str, Sequence[str]] | None = None  # of the entries of a solution's x, y and z
