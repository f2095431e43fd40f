"""The tests that decide a nonlinear program's status, from its KKT residuals."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.nonlinear.model.base import Local, Model, magnitudes
from unrolled_qp.problem.residuals import largest_magnitude
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Point
from unrolled_qp.problem.validation import INFINITE_BOUND

_FLATTEST_ROW = 1e-6
_NEGLIGIBLE = {"float64": 1e-6, "float32": 1e-3}  # beside the forces of the violated rows


class Tolerance(NamedTuple):
    eps_abs: Float[Array, ""]
    eps_rel: Float[Array, ""]


class Termination(NamedTuple):
    status: Int32[Array, ""]  # SOLVED, RELAXED, or MAX_ITER for neither
    is_feasible: Bool[Array, ""]  # in the hard rows
    is_surely_feasible: Bool[Array, ""]  # without the tolerance that a large x is given
    has_diverged: Bool[Array, ""]
    ignores_cost: Bool[Array, ""]  # the price is so high that only the violation counts
    is_stuck: Bool[Array, ""]  # and no direction lessens that, to first order


def check_termination(
    model: Model, point: Point, local: Local, prices: Array, tolerance: Tolerance, unit: Array
) -> Termination:
    """A cost whose `unit` is below one, or a row whose slope is, gets a stricter test.

    Otherwise any point would pass once the function was multiplied by a small number.
    """
    (eps_abs, eps_rel), x, v = tolerance, point.x, point.v
    in_slope, _, in_rows = magnitudes(local.derivatives, x, v)
    steepness = magnitudes(local.derivatives, jnp.ones_like(x), v).Cx
    violations = model.violations(local.rows)
    of_rows = eps_abs * jnp.clip(steepness, _FLATTEST_ROW, 1)
    is_met = violations <= of_rows + eps_rel * in_rows
    is_feasible = (is_met | ~model.is_hard).all()

    of_cost = eps_abs * jnp.minimum(unit, 1)
    slope = local.gradient + local.derivatives.multiply(x, v).Ctv + point.z_box
    steepest = largest_magnitude(local.gradient)
    row_gaps = jnp.where(model.is_equality, 0, v * jnp.maximum(-local.rows, 0))
    bound_gaps = jnp.abs(point.z_box * (model.box.at(point.z_box) - x))
    conditions = (
        jnp.abs(slope) <= of_cost + eps_rel * jnp.maximum(steepest, in_slope),
        row_gaps <= of_cost + eps_rel * jnp.abs(v) * in_rows,
        bound_gaps <= of_cost + eps_rel * jnp.abs(point.z_box * x),
        is_met | (v * jnp.sign(local.rows) >= (1 - eps_abs - eps_rel) * prices),
    )
    is_optimal = is_feasible & jnp.concatenate(conditions).all()
    success = jnp.where(is_met.all(), Status.SOLVED, Status.RELAXED)

    # The same conditions for the violation alone, relative to the forces that it causes.
    negligible = _NEGLIGIBLE[x.dtype.name]
    pushing = jnp.where(model.is_hard & ~is_met, v, 0)
    force = largest_magnitude(
        jnp.append(*magnitudes(local.derivatives, jnp.ones_like(x), pushing)[:2])
    )
    of_soft_rows = magnitudes(local.derivatives, x, jnp.where(model.is_hard, 0, v)).Ctv
    others = largest_magnitude(jnp.hstack([unit, steepest, of_soft_rows]))
    ignores_cost = ~is_feasible & (others <= negligible * force)
    paid = jnp.sum(prices * violations, where=model.is_hard)
    gap = paid - jnp.sum(v * local.rows, where=model.is_hard) + bound_gaps.sum()
    is_stationary = (largest_magnitude(slope) <= negligible * force) & (
        gap <= negligible**0.5 * paid
    )

    return Termination(
        status=jnp.where(is_optimal, success, Status.MAX_ITER).astype(jnp.int32),
        is_feasible=is_feasible,
        is_surely_feasible=((violations <= of_rows) | ~model.is_hard).all(),
        has_diverged=jnp.maximum(largest_magnitude(x), -local.cost / unit) >= INFINITE_BOUND,
        ignores_cost=ignores_cost,
        is_stuck=ignores_cost & is_stationary,
    )
