"""Nonlinear programs, optimal control and safety filters, by sequential QPs."""

import sys

from unrolled_qp.nonlinear import tasks as tasks
from unrolled_qp.nonlinear.control import safety, trajectory
from unrolled_qp.nonlinear.sqp import subproblems

# Released programs and their pickles know these modules by the names below.
sys.modules |= {
    f"{__name__}.safety": safety,
    f"{__name__}.subproblems": subproblems,
    f"{__name__}.trajectory": trajectory,
}
