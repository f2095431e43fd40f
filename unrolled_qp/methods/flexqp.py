"""FlexQP (Oshin et al., "Deep FlexQP"): ADMM on the l1 relaxation of a QP.

    minimise  x'Px/2 + q'x + mu'|z|   subject to   Cx = s + z,  s in rows,  x in box

s is the copy of Cx that keeps to its range and z is the violation; their multipliers are w and y.
x is its own copy within the bounds, with the multiplier z_box. docs/methods.md derives the step.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from unrolled_qp.kkt.system import safeguards
from unrolled_qp.methods.base import Method, Problem
from unrolled_qp.problem.residuals import Iterate, dual_residual, evaluate, mean_magnitude
from unrolled_qp.problem.standard import FAR, Point, Range

PENALTY_LIMIT = 1e6  # sigma and rho stay between this and its inverse


class Parameters(eqx.Module):
    sigma: Float[Array, " inequalities"]  # holds s, for the rows of G and then any bounds
    rho: Float[Array, " #m"]  # holds z
    alpha: Float[Array, ""]  # relaxation, in (0, 2)


class Inequalities(eqx.Module):
    """The rows of G and then any bounds, each seen from its nearer side."""

    slack: Float[Array, " inequalities"]  # the distance of the copy from that side
    multiplier: Float[Array, " inequalities"]  # zero unless the copy is at that side
    residual: Float[Array, " inequalities"]  # how far the row lies outwards of its copy
    is_violated: Bool[Array, " inequalities"]


class Observation(eqx.Module):
    inequalities: Inequalities
    is_relaxed: Bool[Array, " m"] | None  # whether each row pays its penalty; None if all are hard
    has_multipliers: Bool[Array, ""]  # at the start, only a warm one has any
    primal_norm: Float[Array, ""]
    dual_norm: Float[Array, ""]


class FlexQPState(eqx.Module):
    iterate: Iterate
    unclipped: Float[Array, " n"]  # x, had the bounds not held it
    s: Float[Array, " m"]
    w: Float[Array, " m"]
    z: Float[Array, " m"]
    y: Float[Array, " m"]


class FlexQP(Method):
    default_max_iter: ClassVar[int] = 5000
    patience: ClassVar[int] = 100

    def init(self, problem: Problem, start: Iterate) -> FlexQPState:
        Cx, v = start.products.Cx, start.point.v
        s = problem.rows.clip(Cx)
        z = jnp.zeros_like(s)
        if problem.penalty is not None:
            z = jnp.where(jnp.abs(v) >= problem.penalty, Cx - s, 0)
        return FlexQPState(start, unclipped=start.point.x, s=s, w=v, z=z, y=v)

    def step(self, problem: Problem, state: FlexQPState, parameters: Parameters) -> FlexQPState:
        point, Cx = state.iterate.point, state.iterate.products.Cx
        s, w, z, y, alpha = state.s, state.w, state.z, state.y, parameters.alpha
        sigma_x, sigma_s, rho = _penalties(problem, parameters)

        # Solving for the change from (x, v) lets each step correct the last one's rounding.
        dx, dv = problem.kkt.factor(sigma_x, 1 / sigma_s + 1 / rho).solve(
            -dual_residual(problem, state.iterate),
            s + z - Cx + (point.v - w) / sigma_s + (point.v - y) / rho,
        )
        nu = point.v + dv

        x, z_box = _project(point.x, point.z_box + alpha * sigma_x * dx, sigma_x, problem.box)
        s, w = _project(s, w + alpha * (nu - w), sigma_s, problem.rows)
        y = y + alpha * (nu - y)
        if problem.penalty is not None:  # soft thresholding, written through its multiplier
            force = y + rho * z
            y = problem.within_penalty(force)
            z = (force - y) / rho

        unclipped = state.unclipped + alpha * (point.x + dx - state.unclipped)
        iterate = evaluate(problem, Point(x, problem.within_penalty(w), z_box))
        return FlexQPState(iterate, unclipped, s, w, z, y)

    def observe(self, problem: Problem, state: FlexQPState) -> Observation:
        point, g = state.iterate.point, problem.inequalities
        value = state.iterate.products.Cx - state.z
        columns = [
            row[:g] for row in (value, state.s, state.w, problem.rows.lower, problem.rows.upper)
        ]
        if problem.has_bounds:
            bounds = (state.unclipped, point.x, point.z_box, problem.box.lower, problem.box.upper)
            columns = [jnp.append(*pair) for pair in zip(columns, bounds, strict=True)]
        inequalities = _from_nearer_side(*columns)
        equality_residual = value[g:] - state.s[g:]
        return Observation(
            inequalities,
            is_relaxed=None if problem.penalty is None else state.z != 0,
            has_multipliers=jnp.any(point.v != 0) | jnp.any(point.z_box != 0),
            primal_norm=mean_magnitude(inequalities.residual) + mean_magnitude(equality_residual),
            dual_norm=mean_magnitude(dual_residual(problem, state.iterate)),
        )


def _project(
    copy: Float[Array, " k"], force: Float[Array, " k"], penalty: Float[Array, " k"], limits: Range
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """Moves a copy by `force / penalty` within its limits. The force left over is its multiplier.

    Working with the force makes the multiplier exactly zero inside the limits, gives it the right
    sign at them, and loses no digits when the penalty is large.
    """
    absorbed = Range(penalty * (limits.lower - copy), penalty * (limits.upper - copy)).clip(force)
    return limits.clip(copy + force / penalty), force - jnp.where(limits.is_fixed, 0, absorbed)


def _penalties(problem: Problem, parameters: Parameters) -> tuple[Array, Array, Array]:
    """sigma_x, sigma_s and rho within safe limits, and fixed where the data leaves no choice."""
    least = max(1 / PENALTY_LIMIT, safeguards(problem.q.dtype).floor)
    safe = Range(jnp.asarray(least), jnp.asarray(1 / least))
    sigma, g = safe.clip(parameters.sigma), problem.inequalities

    sigma_x = jnp.full_like(problem.q, least)
    if problem.has_bounds:
        sigma_x = jnp.where(problem.box.is_free, least, sigma[g:])
        sigma_x = jnp.where(problem.box.is_fixed, 1 / least, sigma_x)
    sigma_s = jnp.where(
        problem.rows.is_free, least, jnp.pad(sigma[:g], (0, problem.rows.lower.size - g))
    )
    sigma_s = jnp.where(problem.rows.is_fixed, FAR, sigma_s)  # an equality has no slack
    return sigma_x, sigma_s, safe.clip(parameters.rho)


def _from_nearer_side(
    value: Array, copy: Array, multiplier: Array, lower: Array, upper: Array
) -> Inequalities:
    is_upper = upper - copy <= copy - lower
    return Inequalities(
        slack=jnp.where(is_upper, upper - copy, copy - lower),
        multiplier=jnp.abs(multiplier),
        residual=jnp.where(is_upper, value - copy, copy - value),
        is_violated=(value > upper) | (value < lower),
    )
