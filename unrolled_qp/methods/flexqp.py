"""FlexQP (Oshin et al., "Deep FlexQP"): ADMM on the l1 relaxation of a QP.

    minimise  x'Px/2 + q'x + mu'|z|   subject to   Cx = s + z,  s in rows,  x in box

s is the copy of Cx that keeps to its range and z is the violation; their multipliers are w and y.
x is its own copy within the bounds, with the multiplier z_box. docs/methods.md derives the step.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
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
    mu: Float[Array, " #m"] | None = None  # proposed for the hard rows, which is infinite if None


class Move(NamedTuple):
    """The ADMM residuals of a copy, from the last step (equation 34)."""

    mismatch: Float[Array, " k"]  # the linear solve's value, less the new copy
    change: Float[Array, " k"]  # the new copy, less the old one


class Inequalities(eqx.Module):
    """The rows of G and then any bounds, each seen from its nearer side."""

    slack: Float[Array, " inequalities"]  # the distance of the copy from that side
    multiplier: Float[Array, " inequalities"]  # zero unless the copy is at that side
    residual: Float[Array, " inequalities"]  # how far the row lies outwards of its copy
    is_violated: Bool[Array, " inequalities"]
    is_free: Bool[Array, " inequalities"]  # has no side at all
    outwards: Float[Array, " inequalities"]  # 1 at an upper side and -1 at a lower one
    move: Move  # of the copy, counted outwards


class Violations(eqx.Module):
    """The rows of G and then of A."""

    z: Float[Array, " m"]
    y: Float[Array, " m"]
    residual: Float[Array, " m"]  # Cx - s - z
    move: Move
    rows_of_G: int = eqx.field(static=True)


class Observation(eqx.Module):
    inequalities: Inequalities
    violations: Violations
    dual_residual: Float[Array, " n"]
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
    moves: tuple[Move, Move, Move]  # of x, s and z


class FlexQP(Method):
    """ADMM on the l1 relaxation of a QP (Oshin et al., "Deep FlexQP"). It factors on every step.

    A policy returns `FlexQP.Parameters(sigma, rho, alpha, mu=None)`: a penalty for each inequality
    and bound, one for the rows' violations, the relaxation, and any price for the hard rows.
    """

    default_max_iter: ClassVar[int] = 5000
    patience: ClassVar[int] = 100

    def init(self, problem: Problem, start: Iterate) -> FlexQPState:
        x, v, Cx = start.point.x, start.point.v, start.products.Cx
        s = problem.rows.clip(Cx)
        z = jnp.zeros_like(s)
        if problem.penalty is not None:
            z = jnp.where(jnp.abs(v) >= problem.penalty, Cx - s, 0)
        at_rest = jax.tree.map(jnp.zeros_like, (Move(x, x), Move(s, s), Move(z, z)))
        return FlexQPState(start, unclipped=x, s=s, w=v, z=z, y=v, moves=at_rest)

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
        shifts = dx, (nu - w) / sigma_s, (nu - y) / rho

        x, z_box = _project(point.x, point.z_box + alpha * sigma_x * dx, sigma_x, problem.box)
        s, w = _project(s, w + alpha * (nu - w), sigma_s, problem.rows)
        y = y + alpha * (nu - y)
        priced = _with_proposed_penalty(problem, parameters.mu)
        if priced.penalty is not None:  # soft thresholding, written through its multiplier
            force = y + rho * z
            y = priced.within_penalty(force)
            z = (force - y) / rho

        unclipped = state.unclipped + alpha * (point.x + dx - state.unclipped)
        iterate = evaluate(problem, Point(x, priced.within_penalty(w), z_box))
        changes = x - point.x, s - state.s, z - state.z
        moves = jax.tree.map(lambda shift, change: Move(shift - change, change), shifts, changes)
        return FlexQPState(iterate, unclipped, s, w, z, y, moves)

    def observe(self, problem: Problem, state: FlexQPState) -> Observation:
        point, g = state.iterate.point, problem.inequalities
        value = state.iterate.products.Cx - state.z
        of_x, of_s, of_z = state.moves
        columns = jax.tree.map(lambda row: row[:g], (value, state.s, state.w, problem.rows, of_s))
        if problem.has_bounds:
            bounds = (state.unclipped, point.x, point.z_box, problem.box, of_x)
            columns = jax.tree.map(jnp.append, columns, bounds)
        inequalities = _from_nearer_side(*columns)
        residual, dual = value - state.s, dual_residual(problem, state.iterate)
        return Observation(
            inequalities,
            Violations(state.z, state.y, residual, of_z, rows_of_G=g),
            dual_residual=dual,
            is_relaxed=None if problem.penalty is None else state.z != 0,
            has_multipliers=jnp.any(point.v != 0) | jnp.any(point.z_box != 0),
            primal_norm=mean_magnitude(inequalities.residual) + mean_magnitude(residual[g:]),
            dual_norm=mean_magnitude(dual),
        )

    Parameters: ClassVar = Parameters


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
    # The policies ask for the stiffest rho in every step, where a milder one takes few more steps.
    most = problem.kkt.stiffest(jnp.full_like(sigma_s, FAR)) / 100
    return sigma_x, sigma_s, jnp.minimum(safe.clip(parameters.rho), most)


def _with_proposed_penalty(problem: Problem, mu: Float[Array, " #m"] | None) -> Problem:
    if mu is None:
        return problem
    penalty = jnp.where(problem.penalties == FAR, mu, problem.penalties)
    return dataclasses.replace(problem, penalty=penalty)


def _from_nearer_side(
    value: Array, copy: Array, multiplier: Array, limits: Range, move: Move
) -> Inequalities:
    lower, upper = limits.lower, limits.upper
    is_upper = upper - copy <= copy - lower
    outwards = jnp.where(is_upper, 1, -1).astype(copy.dtype)
    return Inequalities(
        slack=jnp.where(is_upper, upper - copy, copy - lower),
        multiplier=jnp.abs(multiplier),
        residual=jnp.where(is_upper, value - copy, copy - value),
        is_violated=(value > upper) | (value < lower),
        is_free=limits.is_free,
        outwards=outwards,
        move=Move(outwards * move.mismatch, outwards * move.change),
    )
