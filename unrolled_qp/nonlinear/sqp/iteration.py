"""One iteration of SQP: pose an elastic QP, and move along its solution."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.engine.core.reporting import point_of
from unrolled_qp.nonlinear.model.base import Derivatives, Local, Model, magnitudes
from unrolled_qp.nonlinear.sqp.acceleration import FIRST_BLEND, Linearised, accelerate
from unrolled_qp.nonlinear.sqp.merit import Descent, Merit, backtrack
from unrolled_qp.nonlinear.sqp.termination import Termination, Tolerance, check_termination
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.residuals import largest_magnitude
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.problem.standard import Point, split

# In units of the cost.
_FIRST_PRICE, _HIGHEST_PRICE = 10.0, 1e16
_FIRST_DAMPING, _LEAST_DAMPING = 1e-6, 1e-20
_HOPELESS_DAMPING = 1e10  # times the price


class State(NamedTuple):
    point: Point
    local: Local
    termination: Termination
    status: Int32[Array, ""]
    unit: Float[Array, ""]  # the cost's slope or curvature at the start
    price: Float[Array, ""]  # at which a subproblem may violate a hard row
    damping: Float[Array, ""]  # added to the subproblem's Hessian, to shorten its step
    blend: Float[Array, ""]  # of the convexified Hessian into that of Newton's step
    merit: Merit
    was_feasible: Bool[Array, ""]
    was_nudged: Bool[Array, ""]


def begin(model: Model, start: Point, tolerance: Tolerance, is_exact: bool) -> State:
    hint = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), start)
    point = model.admissible(dataclasses.replace(hint, x=start.x), model.penalty)
    of_cost = model.expand(point.x, None)
    local = model.expand(point.x, point.v) if is_exact else of_cost

    curvature = magnitudes(of_cost.derivatives, jnp.ones_like(point.x), point.v).Px
    unit = largest_magnitude(jnp.append(local.gradient, curvature))
    unit = jnp.where(unit > 0, unit, 1)
    forces = jnp.where(model.is_hard, point.v, model.penalty)
    price = _FIRST_PRICE * jnp.maximum(unit, largest_magnitude(forces))
    termination = check_termination(model, point, local, model.prices(price), tolerance, unit)
    is_valid = _is_finite((point, local)) & (model.box.lower <= model.box.upper).all()
    is_valid &= (model.penalty > 0).all()
    return State(
        point,
        local,
        termination,
        status=jnp.where(is_valid, termination.status, jnp.int32(Status.INVALID)),
        unit=unit,
        price=price,
        damping=_FIRST_DAMPING * unit,
        blend=jnp.full_like(unit, FIRST_BLEND),
        merit=Merit.first(model, point, local),
        was_feasible=termination.is_surely_feasible,
        was_nudged=jnp.array(False),
    )


def pose(model: Model, state: State, convex: Derivatives) -> QP:
    """The subproblem, whose variable is the step."""
    P, G, A = convex.for_qp()
    h, b = split(-state.local.rows, model.inequalities)
    x, box = state.point.x, model.box
    return QP(P, state.local.gradient, G, h, A, b, lb=box.lower - x, ub=box.upper - x)


def advance(
    model: Model,
    state: State,
    convex: Derivatives,
    solution: Solution,
    tolerance: Tolerance,
    is_exact: bool,
) -> State:
    here, local, prices = state.point, state.local, model.prices(state.price)
    proposal = point_of(solution)
    target = model.admissible(dataclasses.replace(proposal, x=here.x + proposal.x), prices)
    step = target.x - here.x
    stiffness, _, change = convex.multiply(step, here.v)
    rows = local.rows + change

    merit = state.merit.following(model, target.v, prices)
    descent = Descent.of(model, merit, here, local, step, rows)
    length, value = backtrack(descent, here.x, step)
    point = jax.tree.map(lambda old, new: old + length * (new - old), here, target)
    point = dataclasses.replace(point, x=model.box.clip(point.x))
    blend = state.blend
    if is_exact:
        linearised = Linearised(here, local, convex, target, rows, prices, state.damping)
        finer, is_better, blend = accelerate(linearised, descent, value, blend, state.unit)
        point, length = select(is_better, (finer, jnp.ones_like(length)), (point, length))

    # A subproblem that pays for a violation, and hardly lessens it, has too low a price.
    left, now = model.hard_violation(rows), model.hard_violation(local.rows)
    pays = (model.is_hard & (jnp.abs(target.v) >= 0.99 * prices)).any()
    is_too_cheap = pays & (left > now / 2) & ~state.termination.ignores_cost
    is_too_cheap &= state.price < _HIGHEST_PRICE * state.unit

    # A stationary violation may be a maximum or a saddle, so it must be found a second time.
    nudges = state.termination.is_stuck
    point, merit = select(nudges, (_nudged(model, here), merit.forgotten()), (point, merit))

    there = model.expand(point.x, point.v if is_exact else None)
    is_finite = _is_finite((point, there))
    moves = is_finite & ~(is_too_cheap & (left > 2 * now))
    point, there = select(moves, (point, there), (here, local))
    curvature = jnp.nan_to_num(step @ stiffness / (step @ step))
    state = state._replace(
        point=point,
        local=there,
        price=jnp.where(is_too_cheap, 10 * state.price, state.price),
        damping=_next_damping(state, jnp.where(is_finite, length, 0), curvature),
        blend=blend,
        merit=merit,
        was_nudged=state.was_nudged | nudges,
    )
    return _judged(model, state, tolerance)


def _next_damping(state: State, length: Array, curvature: Array) -> Float[Array, ""]:
    """Less after a whole step, and more after a short one, as a trust region would have it."""
    more = jnp.maximum(state.damping, curvature / 100) * jnp.minimum(2 / length, 100)
    less = jnp.maximum(state.damping / 10, _LEAST_DAMPING * state.unit)
    return jnp.select([length == 1, length < 1 / 2], [less, more], state.damping)


def _judged(model: Model, state: State, tolerance: Tolerance) -> State:
    prices = model.prices(state.price)
    termination = check_termination(model, state.point, state.local, prices, tolerance, state.unit)
    was_feasible = state.was_feasible | termination.is_surely_feasible
    cases: Any = (
        (termination.status != Status.MAX_ITER, termination.status),
        (termination.is_stuck & state.was_nudged, Status.INFEASIBLE),
        (termination.has_diverged & termination.is_feasible & was_feasible, Status.UNBOUNDED),
        (termination.has_diverged, Status.NUMERICAL_ERROR),
        (state.damping > _HOPELESS_DAMPING * state.price, Status.NUMERICAL_ERROR),
    )
    holds, statuses = zip(*cases, strict=True)
    status = jnp.select(holds, [*map(jnp.int32, statuses)], jnp.int32(Status.MAX_ITER))
    return state._replace(termination=termination, status=status, was_feasible=was_feasible)


def _nudged(model: Model, point: Point) -> Point:
    direction = np.random.default_rng(0).uniform(-1, 1, point.x.size).astype(point.x.dtype)
    x = model.box.clip(point.x + 0.01 * (1 + jnp.abs(point.x)) * direction)
    return dataclasses.replace(point, x=x)


def _is_finite(tree: object) -> Bool[Array, ""]:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
