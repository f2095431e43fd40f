"""FlexQP (Oshin et al., "Deep FlexQP"): ADMM on the l1 relaxation of a QP.

    minimise  x'Px/2 + q'x + mu'|z|   subject to   Cx = s + z,  s in rows,  x in box

The splitting variable s keeps to the rows' bounds, and z is the violation. Their multipliers are w
and y. x is projected onto its own bounds, with the multiplier z_box. docs/methods.md gives the
paper's iteration, and derives from it the incremental form that `FlexQP.step` takes.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import FAR, LEAST_PENALTY
from unrolled_qp.kkt.system import KKT, Factor
from unrolled_qp.methods.base import Problem
from unrolled_qp.methods.reuse import Factors, Kept, Penalties, ReusingMethod
from unrolled_qp.problem.residuals import Iterate, dual_residual, evaluate, mean_magnitude
from unrolled_qp.problem.standard import Point, Range


class Parameters(eqx.Module):
    sigma: Float[Array, " inequalities"]  # s's penalty: the rows of G and then any bounds
    rho: Float[Array, " #m"]  # z's penalty
    alpha: Float[Array, ""]  # relaxation, in (0, 2)
    mu: Float[Array, " #m"] | None = None  # the hard rows' penalty weight; None is infinite


class Move(NamedTuple):
    """The ADMM residuals of a splitting variable, from the last step (equation 34)."""

    mismatch: Float[Array, " k"]  # the linear solve's value, less the new one
    change: Float[Array, " k"]  # the new value, less the old one


class Inequalities(eqx.Module):
    """The rows of G and then any bounds, each seen from its nearer side."""

    slack: Float[Array, " inequalities"]  # the splitting variable's distance from that side
    multiplier: Float[Array, " inequalities"]  # zero unless that side is active
    residual: Float[Array, " inequalities"]  # how far the row lies outwards of that variable
    is_violated: Bool[Array, " inequalities"]
    is_free: Bool[Array, " inequalities"]  # has no side at all
    outwards: Float[Array, " inequalities"]  # 1 at an upper side and -1 at a lower one
    move: Move  # of that variable, counted outwards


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
    is_relaxed: Bool[Array, " m"] | None  # whether each row is violated; None if all are hard
    has_multipliers: Bool[Array, ""]  # at the start, only a warm one has any
    primal_norm: Float[Array, ""]
    dual_norm: Float[Array, ""]


class _History(NamedTuple):
    """What a policy sees of the last step. The next step does not depend on it."""

    unclipped: Float[Array, " n"]  # x before its projection
    moves: tuple[Move, Move, Move]  # of x, s and z


class FlexQPState(eqx.Module):
    iterate: Iterate
    s: Float[Array, " m"]
    w: Float[Array, " m"]
    z: Float[Array, " m"]
    y: Float[Array, " m"]
    history: _History
    kept: Kept | None  # with a `refactor_ratio`


class FlexQP(ReusingMethod):
    """ADMM on the l1 relaxation of a QP (Oshin et al., "Deep FlexQP").

    A policy returns `FlexQP.Parameters(sigma, rho, alpha, mu=None)`: a penalty for each inequality
    and bound, one for the rows' violations, the relaxation, and optionally a finite penalty
    weight for the hard rows.

    Attributes:
        refactor_ratio: If given, sigma, rho and the factor stay as they are until the policy asks
            for a penalty that is more than so many times larger or smaller. The steps then run in
            JAX. None factors in every step.
    """

    default_max_iter: ClassVar[int] = 5000
    patience: ClassVar[int] = 100
    tries_active_set: ClassVar[bool] = True

    def init(self, problem: Problem, start: Iterate) -> FlexQPState:
        x, v, Cx = start.point.x, start.point.v, start.products.Cx
        s = problem.rows.clip(Cx)
        z = jnp.zeros_like(s)
        if problem.penalty is not None:
            z = jnp.where(jnp.abs(v) >= problem.penalty, Cx - s, 0)
        at_rest = jax.tree.map(jnp.zeros_like, (Move(x, x), Move(s, s), Move(z, z)))
        kept = None if self.refactor_ratio is None else Kept.nothing(problem, (x, s, z))
        return FlexQPState(start, s=s, w=v, z=z, y=v, history=_History(x, at_rest), kept=kept)

    def step(self, problem: Problem, state: FlexQPState, parameters: Parameters) -> FlexQPState:
        now, alpha = state.iterate.point, parameters.alpha
        x, v, z_box, s, w, z, y = now.x, now.v, now.z_box, state.s, state.w, state.z, state.y
        penalties: Penalties = _safeguarded(problem, parameters)
        if state.kept is not None:
            penalties = state.kept.chosen(penalties, self.refactor_ratio)
        sigma_x, sigma_s, rho = penalties
        l1_problem = _with_proposed_penalty(problem, parameters.mu)

        # 1. Solve the KKT system. Solving for the change corrects the last step's rounding.
        factor, kept = _factor(problem.kkt, penalties, state.kept)
        dx, dv = factor.solve(
            -dual_residual(problem, state.iterate),
            s + z - state.iterate.products.Cx + (v - w) / sigma_s + (v - y) / rho,
        )

        # 2. Relax the multipliers.
        nu = v + dv
        z_box_hat = z_box + alpha * sigma_x * dx
        w_hat = w + alpha * (nu - w)
        y_hat = y + alpha * (nu - y)

        # 3. Project.
        x, z_box = _project(x, z_box_hat, sigma_x, problem.box)
        s, w = _project(s, w_hat, sigma_s, problem.rows)
        z, y = _soft_threshold(z, y_hat, rho, l1_problem)

        # 4. Clip the rows' multipliers to the penalty weights.
        v = l1_problem.within_penalty(w)

        iterate = evaluate(problem, Point(x, v, z_box))
        shifts = dx, (nu - state.w) / sigma_s, (nu - state.y) / rho
        return FlexQPState(iterate, s, w, z, y, _history(state, (x, s, z), shifts, alpha), kept)

    def observe(self, problem: Problem, state: FlexQPState) -> Observation:
        point, g = state.iterate.point, problem.inequalities
        value = state.iterate.products.Cx - state.z
        of_x, of_s, of_z = state.history.moves
        columns = jax.tree.map(lambda row: row[:g], (value, state.s, state.w, problem.rows, of_s))
        if problem.has_bounds:
            bounds = (state.history.unclipped, point.x, point.z_box, problem.box, of_x)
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


def _factor(kkt: KKT, penalties: Penalties, kept: Kept | None) -> tuple[Factor, Kept | None]:
    sigma_x, sigma_s, rho = penalties
    diagonals = sigma_x, 1 / sigma_s + 1 / rho
    if kept is None:
        return kkt.factor(*diagonals), None
    return kept.factor(kkt, penalties, diagonals, _decompose)


def _decompose(kkt: KKT, a: Array, d: Array) -> Factors:
    factor = kkt.factor(a, d)
    return factor.factors, factor.bad_pivot


def _project(
    s: Float[Array, " k"], w_hat: Float[Array, " k"], sigma: Float[Array, " k"], bounds: Range
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """The projection s+ = clip(s + w_hat / sigma), and its multiplier w_hat - sigma (s+ - s).

    Clipping w_hat, and not subtracting s from s+, makes the multiplier exactly zero between the
    bounds, gives it the right sign at them, and loses no digits when sigma is large.
    """
    absorbed = Range(sigma * (bounds.lower - s), sigma * (bounds.upper - s)).clip(w_hat)
    return bounds.clip(s + w_hat / sigma), w_hat - jnp.where(bounds.is_fixed, 0, absorbed)


def _soft_threshold(z: Array, y_hat: Array, rho: Array, problem: Problem) -> tuple[Array, Array]:
    """The proximal step of mu |z| from z + y_hat / rho, and its multiplier, within +-mu."""
    if problem.penalty is None:
        return z, y_hat
    unclipped = y_hat + rho * z
    y = problem.within_penalty(unclipped)
    return (unclipped - y) / rho, y


def _history(
    last: FlexQPState, new: tuple[Array, ...], shifts: tuple[Array, ...], alpha: Array
) -> _History:
    """`new` is (x, s, z), and `shifts` is how far the linear solve alone would have moved each."""
    old, unclipped = (last.iterate.point.x, last.s, last.z), last.history.unclipped
    changes = jax.tree.map(jnp.subtract, new, old)
    moves = jax.tree.map(lambda shift, change: Move(shift - change, change), shifts, changes)
    return _History(unclipped + alpha * (old[0] + shifts[0] - unclipped), moves)


def _safeguarded(problem: Problem, parameters: Parameters) -> tuple[Array, Array, Array]:
    """sigma_x, sigma_s and rho in a safe range, and fixed where the data leaves no choice."""
    least = LEAST_PENALTY.of(problem.q.dtype)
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
    # Policies ask for the largest rho, which slows iterative solves and saves few steps.
    most = problem.kkt.capped_penalty(jnp.full_like(sigma_s, FAR)) / 100
    return sigma_x, sigma_s, jnp.minimum(safe.clip(parameters.rho), most)


def _with_proposed_penalty(problem: Problem, mu: Float[Array, " #m"] | None) -> Problem:
    if mu is None:
        return problem
    penalty = jnp.where(problem.penalties == FAR, mu, problem.penalties)
    return dataclasses.replace(problem, penalty=penalty)


def _from_nearer_side(
    value: Array, s: Array, multiplier: Array, bounds: Range, move: Move
) -> Inequalities:
    lower, upper = bounds.lower, bounds.upper
    is_upper = upper - s <= s - lower
    outwards = jnp.where(is_upper, 1, -1).astype(s.dtype)
    return Inequalities(
        slack=jnp.where(is_upper, upper - s, s - lower),
        multiplier=jnp.abs(multiplier),
        residual=jnp.where(is_upper, value - s, s - value),
        is_violated=(value > upper) | (value < lower),
        is_free=bounds.is_free,
        outwards=outwards,
        move=Move(outwards * move.mismatch, outwards * move.change),
    )
