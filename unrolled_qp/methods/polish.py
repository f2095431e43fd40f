"""Newton's method on the active set, which takes a nearly optimal point to rounding error.

An interior point is only as near a weakly active constraint as the square root of its gap, and has
no multiplier that is exactly zero. A certificate needs both, and so does a derivative.
"""

from jaxtyping import Array, Int32

from unrolled_qp.definitions.constants import POLISHING_DECAY, POLISHING_WEIGHT
from unrolled_qp.methods.active_set import ActiveSet
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.residuals import Iterate
from unrolled_qp.problem.standard import Point


def polish_step(
    problem: Problem, point: Point, active: ActiveSet, number: Int32[Array, ""]
) -> Iterate:
    """Solves with the active constraints as equalities, and without the others."""
    # The proximal terms pick the nearest of many solutions, which keeps the multipliers' signs.
    # Their weight starts safe for a singular system, and falls for an ill-conditioned one.
    dtype = point.x.dtype
    weight = POLISHING_WEIGHT.of(dtype) * POLISHING_DECAY.of(dtype) ** number.astype(dtype)
    factor = problem.kkt.factor_data_dependent(*active.diagonals(weight))
    return active.newton_step(problem, point, lambda rhs: factor.solve_refined(*rhs)[0])
