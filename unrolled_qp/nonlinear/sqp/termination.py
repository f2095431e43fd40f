"""The tests that decide a nonlinear program's status, from its KKT residuals."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.definitions.constants import INFINITE_BOUND, LEAST_ROW_NORM, NEGLIGIBLE_COST
from unrolled_qp.nonlinear.model.base import Model, QuadraticModel, absolute_products
from unrolled_qp.problem.residuals import largest_magnitude
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Point


class Tolerance(NamedTuple):
    eps_abs: Float[Array, ""]
    eps_rel: Float[Array, ""]


class Termination(NamedTuple):
    status: Int32[Array, ""]  # SOLVED, RELAXED, or MAX_ITER for neither
    is_feasible: Bool[Array, ""]  # in the hard rows
    is_feasible_absolutely: Bool[Array, ""]  # to eps_abs only, since eps_rel grows with x
    has_diverged: Bool[Array, ""]
    is_cost_negligible: Bool[Array, ""]  # the penalty on the violation dominates the cost
    is_locally_infeasible: Bool[Array, ""]  # and the violation is stationary


def check_termination(
    model: Model,
    point: Point,
    local: QuadraticModel,
    penalty_weights: Array,
    tolerance: Tolerance,
    cost_scale: Array,
) -> Termination:
    """Checks primal feasibility, stationarity and complementarity.

    `eps_abs` shrinks with a `cost_scale` or a row norm below one. Otherwise any point would pass
    once the function was multiplied by a small number.
    """
    (eps_abs, eps_rel), x, v = tolerance, point.x, point.v
    dual_terms, _, row_terms = absolute_products(local.derivatives, x, v)
    row_norms = absolute_products(local.derivatives, jnp.ones_like(x), v).Cx
    violations = model.violations(local.rows)
    row_tolerance = eps_abs * jnp.clip(row_norms, LEAST_ROW_NORM, 1)
    is_met = violations <= row_tolerance + eps_rel * row_terms
    is_feasible = (is_met | ~model.is_hard).all()

    cost_tolerance = eps_abs * jnp.minimum(cost_scale, 1)
    dual_residual = local.gradient + local.derivatives.multiply(x, v).Ctv + point.z_box
    gradient_norm = largest_magnitude(local.gradient)
    row_gaps = jnp.where(model.is_equality, 0, v * jnp.maximum(-local.rows, 0))
    bound_gaps = jnp.abs(point.z_box * (model.box.at(point.z_box) - x))
    conditions = (
        jnp.abs(dual_residual) <= cost_tolerance + eps_rel * jnp.maximum(gradient_norm, dual_terms),
        row_gaps <= cost_tolerance + eps_rel * jnp.abs(v) * row_terms,
        bound_gaps <= cost_tolerance + eps_rel * jnp.abs(point.z_box * x),
        is_met | (v * jnp.sign(local.rows) >= (1 - eps_abs - eps_rel) * penalty_weights),
    )
    is_optimal = is_feasible & jnp.concatenate(conditions).all()
    success = jnp.where(is_met.all(), Status.SOLVED, Status.RELAXED)

    # Local infeasibility: the same conditions, relative to the terms of the violated rows.
    negligible = NEGLIGIBLE_COST.of(x.dtype)
    violated_v = jnp.where(model.is_hard & ~is_met, v, 0)
    violation_scale = largest_magnitude(
        jnp.append(*absolute_products(local.derivatives, jnp.ones_like(x), violated_v)[:2])
    )
    of_soft_rows = absolute_products(local.derivatives, x, jnp.where(model.is_hard, 0, v)).Ctv
    others = largest_magnitude(jnp.hstack([cost_scale, gradient_norm, of_soft_rows]))
    is_cost_negligible = ~is_feasible & (others <= negligible * violation_scale)
    penalty_cost = jnp.sum(penalty_weights * violations, where=model.is_hard)
    gap = penalty_cost - jnp.sum(v * local.rows, where=model.is_hard) + bound_gaps.sum()
    is_stationary = largest_magnitude(dual_residual) <= negligible * violation_scale
    is_stationary &= gap <= negligible**0.5 * penalty_cost

    return Termination(
        status=jnp.where(is_optimal, success, Status.MAX_ITER).astype(jnp.int32),
        is_feasible=is_feasible,
        is_feasible_absolutely=((violations <= row_tolerance) | ~model.is_hard).all(),
        has_diverged=jnp.maximum(largest_magnitude(x), -local.cost / cost_scale) >= INFINITE_BOUND,
        is_cost_negligible=is_cost_negligible,
        is_locally_infeasible=is_cost_negligible & is_stationary,
    )
