"""The test that decides a status. It looks at the data and the point, never at the method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.definitions.constants import (
    CANCELLATION_ROUNDING,
    LEAST_GAP,
    RELATIVE_GAP_FACTOR,
    SATURATED,
)
from unrolled_qp.problem.residuals import (
    Iterate,
    dual_residual,
    gap_terms,
    mean_magnitude,
    primal_residual,
)
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Problem, Scaling


def default_tolerances(dtype: Any) -> tuple[float, float]:
    """eps_abs and eps_rel."""
    return (1e-6, 1e-9) if dtype == jnp.float64 else (1e-4, 1e-5)


class Tolerance(NamedTuple):
    """In equilibrated units. Each absolute part is the stricter of those and the caller's."""

    primal: Float[Array, " m"]
    dual: Float[Array, " n"]
    gap: Float[Array, ""]
    eps_abs: Float[Array, ""]
    eps_rel: Float[Array, ""]

    @classmethod
    def of(cls, scaling: Scaling, eps_abs: Array, eps_rel: Array) -> "Tolerance":
        # One large variable does not excuse the rows of the small ones.
        primal = eps_abs * jnp.minimum(scaling.E, 1 / scaling.shrinkage)
        dual, gap = (eps_abs * jnp.minimum(scaling.cost * unit, 1) for unit in (scaling.D, 1))
        return cls(primal, dual, gap, eps_abs, eps_rel)

    def with_cancellation(self, problem: Problem, iterate: Iterate) -> "Tolerance":
        """Accounts for the rounding of sums whose terms are huge in the caller's units.

        A sum must pass by a margin of that rounding, and not by luck. `eps_rel` may cover it, but
        never beyond `eps_abs` in equilibrated units, or that share of q'x for the gap. So a
        diverging iterate cannot pass by being large.
        """
        rounding = jnp.finfo(problem.q.dtype).eps
        share = jnp.minimum(self.eps_rel, CANCELLATION_ROUNDING * rounding)
        in_P, in_columns, in_rows = problem.kkt.largest_terms(iterate.point.x, iterate.point.v)
        _, slope, *supports = gap_terms(problem, iterate)
        in_gap = sum(jnp.abs(term).sum() for term in (iterate.point.x * in_P, slope, *supports))

        def widened(absolute: Array, largest: Any, net_size: Any = 1) -> Array:
            covered = jnp.minimum(share * largest, self.eps_abs * net_size)
            return jnp.maximum(
                absolute - rounding * largest, jnp.where(share > 0, covered, -jnp.inf)
            )

        return self._replace(
            primal=widened(self.primal, in_rows),
            dual=widened(self.dual, jnp.maximum(in_P, in_columns)),
            gap=widened(self.gap, in_gap, jnp.maximum(jnp.abs(slope.sum()), 1)),
        )

    def of_rows(self, iterate: Iterate) -> Float[Array, " m"]:
        return self.primal + self.eps_rel * jnp.abs(iterate.products.Cx)


class Termination(NamedTuple):
    status: Int32[Array, ""]  # MAX_ITER while there is no other claim to make
    error: Float[Array, ""]  # ranks the iterates that fail the test
    residuals: Float[Array, " 3"]  # primal, dual and gap


def check_termination(problem: Problem, iterate: Iterate, tolerance: Tolerance) -> Termination:
    """The status of an admissible point.

    No size counts a multiplier by itself. Without an interior, multipliers grow and cancel.
    """
    primal, dual = primal_residual(problem, iterate), dual_residual(problem, iterate)
    is_feasible = jnp.abs(primal) <= tolerance.of_rows(iterate)
    curvature, slope, of_rows, of_bounds = (term.sum() for term in gap_terms(problem, iterate))
    terms = [curvature, slope, of_rows + of_bounds]

    success = jnp.int32(Status.SOLVED)
    if problem.penalty is not None:
        is_relaxed, cost = penalty_cost(problem, iterate.point.v, primal)
        terms.append(cost)
        success = jnp.where(is_feasible.all(), success, jnp.int32(Status.RELAXED))
        primal, is_feasible = jnp.where(is_relaxed, 0, primal), is_feasible | is_relaxed

    dual_size = jnp.maximum(jnp.abs(iterate.products.Px), jnp.abs(problem.q))
    is_stationary = jnp.abs(dual) <= tolerance.dual + tolerance.eps_rel * dual_size
    gap, gap_size = jnp.abs(sum(terms)), jnp.abs(jnp.stack(terms)).max()
    # A gap below the last digit of its terms is luck, and proves nothing.
    uncertainty = jnp.finfo(gap.dtype).eps * gap_size
    # No scaling can foresee a tiny objective, beside which an absolute gap would mean nothing.
    relative = RELATIVE_GAP_FACTOR * tolerance.eps_abs * gap_size
    beside_size = jnp.maximum(relative, LEAST_GAP.of(gap.dtype))
    absolute = jnp.minimum(tolerance.gap, beside_size)
    has_no_gap = gap + uncertainty <= absolute + tolerance.eps_rel * gap_size

    residuals = mean_magnitude(primal), mean_magnitude(dual), gap
    error = residuals[0] + residuals[1] + gap / (1 + gap_size)
    status = jnp.where(
        is_feasible.all() & is_stationary.all() & has_no_gap, success, jnp.int32(Status.MAX_ITER)
    )
    status = jnp.where(jnp.isfinite(error), status, jnp.int32(Status.NUMERICAL_ERROR))
    return Termination(status, error, jnp.stack(residuals))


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
