"""How large each residual may be. docs/statuses.md gives the rules as equations."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from unrolled_qp.definitions.constants import (
    CANCELLATION_ROUNDING,
    CLOSE_ERROR,
    CLOSE_SIZE,
    DISTANCE_FACTOR,
    FAR,
    LEAST_DUAL_TOLERANCE,
    LEAST_SLOPE_SHARE,
    SLOPE_BESIDE_CURVATURE,
    SLOPE_NOISE,
    SLOPE_SHARE_FACTOR,
)
from unrolled_qp.engine.status.exact_gap import is_gap_below
from unrolled_qp.problem.branching import renewed
from unrolled_qp.problem.residuals import Iterate, gap_terms, slopes
from unrolled_qp.problem.standard import Problem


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
    # A dual residual must also be below this share of its variable's slope, kept in this range.
    slope_share: Float[Array, ""]
    least_dual: Float[Array, ""]
    most_dual: Float[Array, ""]

    @classmethod
    def of(cls, problem: Problem, eps_abs: Array, eps_rel: Array) -> "Tolerance":
        problem = lax.stop_gradient(problem)
        scaling, least = problem.scaling, LEAST_DUAL_TOLERANCE.of(problem.q.dtype)
        # One large variable does not excuse the rows of the small ones.
        primal = eps_abs * jnp.minimum(scaling.E, 1 / scaling.shrinkage)
        dual, gap = (eps_abs * jnp.minimum(scaling.cost * unit, 1) for unit in (scaling.D, 1))
        # The cost may go on falling at the rate of the residual, as far as the bounds allow.
        farthest = jnp.append(problem.box.extent, problem.rows.extent).max(initial=1)
        most_dual = jnp.maximum(DISTANCE_FACTOR * eps_abs / farthest, least)
        # A small entry of q must be balanced like any other, and not pass as a residual.
        share = jnp.maximum(SLOPE_SHARE_FACTOR * eps_abs * eps_abs, LEAST_SLOPE_SHARE)
        least_dual = jnp.maximum(share * _least_slope(problem), least)
        return cls(primal, dual, gap, eps_abs, eps_rel, share, least_dual, most_dual)

    def with_cancellation(self, problem: Problem, iterate: Iterate) -> "Tolerance":
        """Accounts for the rounding of sums whose terms are huge in the caller's units.

        A sum must pass by a margin of that rounding, and not by luck. `eps_rel` may cover it, but
        only while it moves the cost by less than a share `eps_abs`. So a diverging iterate cannot
        pass by being large.
        """
        point, rounding = iterate.point, jnp.finfo(problem.q.dtype).eps
        whole = CANCELLATION_ROUNDING * rounding
        allowed = jnp.minimum(self.eps_rel, whole)
        in_P, in_columns, in_rows = problem.kkt.largest_terms(point.x, point.v)
        quadratic, linear, *supports = gap_terms(problem, iterate)
        in_gap = sum(jnp.abs(term).sum() for term in (point.x * in_P, linear, *supports))
        cost = jnp.maximum(jnp.abs(linear.sum()), quadratic.sum())

        def harmless(weight: Any, terms_of_x: Any) -> Array:
            limit = self.eps_abs * jnp.maximum(cost / jnp.maximum(jnp.abs(weight), 1), 1)
            return limit - rounding * terms_of_x

        def widened(absolute: Array, largest: Any, cap: Array, share: Any = allowed) -> Array:
            covered = jnp.where(share > 0, jnp.minimum(share * largest, cap), -jnp.inf)
            return jnp.maximum(absolute - rounding * largest, covered)

        is_blurred = (self.eps_rel == 0) & (2 * rounding * in_gap > self.gap)
        no = jnp.array(False)
        is_closed = renewed(is_blurred, lambda: is_gap_below(problem, point, self.gap), no)
        in_dual, no_rule = jnp.maximum(in_P, in_columns), jnp.full_like(self.gap, FAR)
        cap = harmless(point.x, in_P)
        # The caller did not ask for this rule, so it excuses rounding whatever eps_rel is.
        by_slope = widened(self._beside(slopes(problem, iterate)), in_dual, cap, whole)
        return self._replace(
            primal=widened(self.primal, in_rows, harmless(point.v, in_rows)),
            dual=jnp.minimum(widened(self.dual, in_dual, cap), by_slope),
            gap=jnp.where(is_closed, no_rule, widened(self.gap, in_gap, harmless(0, in_gap))),
            least_dual=no_rule,
            most_dual=no_rule,
        )

    @property
    def close_error(self) -> Float[Array, ""]:
        share = min(CLOSE_SIZE / (self.primal.size + self.dual.size), 1)
        return CLOSE_ERROR.of(self.eps_abs.dtype) * share * self.eps_abs

    def of_rows(self, iterate: Iterate) -> Float[Array, " m"]:
        return self.primal + self.eps_rel * jnp.abs(iterate.products.Cx)

    def of_variables(self, slopes: Float[Array, " n"] | float) -> Float[Array, " n"]:
        """The absolute part, for variables with these slopes."""
        return jnp.minimum(self.dual, self._beside(slopes))

    def _beside(self, slopes: Float[Array, " n"] | float) -> Float[Array, " n"]:
        return jnp.minimum(jnp.maximum(self.slope_share * slopes, self.least_dual), self.most_dual)


def _least_slope(problem: Problem) -> Float[Array, ""]:
    """The smallest entry of q that can matter, and at most one."""
    size = jnp.abs(problem.q)
    curvature = problem.kkt.largest_terms(jnp.ones_like(size), jnp.zeros_like(problem.penalties)).Px
    matters = size > SLOPE_NOISE * jnp.finfo(size.dtype).eps * size.max()
    return jnp.maximum(size, SLOPE_BESIDE_CURVATURE * curvature).min(where=matters, initial=1)
