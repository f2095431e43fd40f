"""The test that decides a status. It looks at the data and the point, never at the method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.definitions.constants import (
    DIVERGENCE,
    LEAST_GAP,
    MODERATE_POINT,
    RELATIVE_GAP_FACTOR,
    SATURATED,
)
from unrolled_qp.engine.status.tolerance import Tolerance
from unrolled_qp.problem.residuals import (
    Iterate,
    dual_residual,
    gap_terms,
    largest_magnitude,
    mean_magnitude,
    primal_residual,
    slopes,
)
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Problem


class Termination(NamedTuple):
    status: Int32[Array, ""]  # MAX_ITER while there is no other claim to make
    error: Float[Array, ""]  # ranks the iterates that fail the test
    residuals: Float[Array, " 3"]  # primal, dual and gap
    is_diverging: Bool[Array, ""]  # the multipliers are, as those of an infeasible problem do


def check_termination(problem: Problem, iterate: Iterate, tolerance: Tolerance) -> Termination:
    """The status of an admissible point.

    No size counts a multiplier by itself. Without an interior, multipliers grow and cancel.
    """
    primal, dual = primal_residual(problem, iterate), dual_residual(problem, iterate)
    is_feasible = jnp.abs(primal) <= tolerance.of_rows(iterate)
    curvature, slope, of_rows, of_bounds = (term.sum() for term in gap_terms(problem, iterate))
    supports, cost = of_rows + of_bounds, jnp.zeros_like(slope)

    success = jnp.int32(Status.SOLVED)
    if problem.penalty is not None:
        is_relaxed, cost = penalty_cost(problem, iterate.point.v, primal)
        success = jnp.where(is_feasible.all(), success, jnp.int32(Status.RELAXED))
        primal, is_feasible = jnp.where(is_relaxed, 0, primal), is_feasible | is_relaxed

    dual_size = slopes(problem, iterate)
    allowed = tolerance.of_variables(dual_size) + tolerance.eps_rel * dual_size
    # A small residual at a huge point may be luck.
    largest = jnp.maximum(*map(largest_magnitude, (iterate.point.x, iterate.point.v)))
    rounding = jnp.finfo(largest.dtype).eps * largest
    is_resolved = (largest <= MODERATE_POINT) | (rounding <= tolerance.least_dual)
    is_stationary = is_resolved & jnp.all(jnp.abs(dual) <= allowed)
    terms = curvature, slope, supports, cost
    gap, gap_size = jnp.abs(sum(terms)), jnp.abs(jnp.stack(terms)).max()
    # So is a gap below the last digit of its terms.
    uncertainty = jnp.finfo(gap.dtype).eps * gap_size
    # No scaling can foresee a tiny objective, beside which an absolute gap would mean nothing.
    relative = RELATIVE_GAP_FACTOR * tolerance.eps_abs * gap_size
    beside_size = jnp.maximum(relative, LEAST_GAP.of(gap.dtype))
    absolute = jnp.minimum(tolerance.gap, beside_size)
    has_no_gap = gap + uncertainty <= absolute + tolerance.eps_rel * gap_size

    residuals = mean_magnitude(primal), mean_magnitude(dual), gap
    error = residuals[0] + residuals[1] + gap / (1 + gap_size)
    status = jnp.where(
        is_feasible.all() & is_stationary & has_no_gap, success, jnp.int32(Status.MAX_ITER)
    )
    status = jnp.where(jnp.isfinite(error), status, jnp.int32(Status.NUMERICAL_ERROR))
    is_diverging = -supports > DIVERGENCE * (1 + curvature + jnp.abs(slope) + cost)
    return Termination(status, error, jnp.stack(residuals), is_diverging)


def penalty_cost(
    problem: Problem, v: Float[Array, " m"], primal: Float[Array, " m"]
) -> tuple[Bool[Array, " m"], Float[Array, ""]]:
    """The soft rows whose violation is a cost and not a residual, and that cost."""
    is_relaxed = is_saturated(problem, v * jnp.sign(primal))
    return is_relaxed, jnp.where(is_relaxed, problem.penalties * jnp.abs(primal), 0).sum()


def is_saturated(problem: Problem, multiplier: Float[Array, " m"]) -> Bool[Array, " m"]:
    return multiplier >= SATURATED * problem.penalties


def is_success(status: Any) -> Any:
    return (status == Status.SOLVED) | (status == Status.RELAXED)


def is_undecided(status: Any) -> Any:
    return (status == Status.MAX_ITER) | (status == Status.NUMERICAL_ERROR)
