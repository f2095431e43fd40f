"""One iteration of Sl1QP. The step d solves the elastic QP

    minimise  d'Bd / 2 + f'(x) d + weights' violation(c(x) + C d)   with x + d in box

where B is the convexified Hessian. A line search and an EQP step follow.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.definitions import constants
from unrolled_qp.engine.core.reporting import point_of
from unrolled_qp.nonlinear.model.base import Derivatives, Model, QuadraticModel, absolute_products
from unrolled_qp.nonlinear.sqp.acceleration import SolvedSubproblem, accelerate
from unrolled_qp.nonlinear.sqp.merit import LineSearch, Merit, backtrack
from unrolled_qp.nonlinear.sqp.newton import noise
from unrolled_qp.nonlinear.sqp.termination import Termination, Tolerance, check_termination
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.residuals import largest_magnitude
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.problem.standard import Point, split


class State(NamedTuple):
    point: Point
    local: QuadraticModel
    termination: Termination
    status: Int32[Array, ""]
    cost_scale: Float[Array, ""]  # the size of the cost's gradient or Hessian at the start
    hard_weight: Float[Array, ""]  # the subproblem's penalty weight on the hard rows
    damping: Float[Array, ""]  # added to the subproblem's Hessian, to shorten its step
    blend: Float[Array, ""]  # the convexified Hessian's share in the EQP step
    merit: Merit
    raises: Int32[Array, ""]  # of the weight
    was_feasible: Bool[Array, ""]
    was_perturbed: Bool[Array, ""]

    @property
    def is_stuck(self) -> Bool[Array, ""]:
        has_failed = (self.status == Status.INFEASIBLE) | (self.status == Status.NUMERICAL_ERROR)
        return has_failed | (self.status == Status.MAX_ITER) & (
            self.raises >= constants.RAISES_WHEN_STUCK
        )


def begin(
    model: Model, start: Point, tolerance: Tolerance, is_exact: bool, is_real_time: bool
) -> State:
    finite = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), start)
    point = model.project(dataclasses.replace(finite, x=start.x), model.penalty)
    of_cost = model.expand(point.x, None)
    local = model.expand(point.x, point.v) if is_exact else of_cost

    curvature = absolute_products(of_cost.derivatives, jnp.ones_like(point.x), point.v).Px
    cost_scale = largest_magnitude(jnp.append(local.gradient, curvature))
    cost_scale = jnp.where(cost_scale > 0, cost_scale, 1)
    least_weights = jnp.where(model.is_hard, point.v, model.penalty)
    factor = constants.REAL_TIME_WEIGHT if is_real_time else constants.FIRST_HARD_WEIGHT
    hard_weight = factor * jnp.maximum(cost_scale, largest_magnitude(least_weights))
    termination = check_termination(
        model, point, local, model.penalty_weights(hard_weight), tolerance, cost_scale
    )
    merit = Merit.first(model, point, local)
    far = model.hard_violation(local.rows) / merit.max_violation / constants.FAR_VIOLATION
    damping = (
        constants.FAR_DAMPING
        * jnp.minimum(0 if is_real_time else far * ~termination.is_feasible_absolutely, 1) ** 2
    )
    is_valid = _is_finite((point, local)) & (model.box.lower <= model.box.upper).all()
    is_valid &= (model.penalty > 0).all()
    return State(
        point,
        local,
        termination,
        status=jnp.where(is_valid, termination.status, jnp.int32(Status.INVALID)),
        cost_scale=cost_scale,
        hard_weight=hard_weight,
        damping=jnp.maximum(damping, constants.FIRST_DAMPING) * cost_scale,
        blend=jnp.full_like(cost_scale, constants.FIRST_BLEND),
        merit=merit,
        raises=jnp.int32(0),
        was_feasible=termination.is_feasible_absolutely,
        was_perturbed=jnp.array(False),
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
    here, local, weights = state.point, state.local, model.penalty_weights(state.hard_weight)
    target = _target_of(model, state, solution)
    step = target.x - here.x
    Hd, _, Cd = convex.multiply(step, here.v)
    rows = local.rows + Cd

    merit = state.merit.updated(model, target.v, weights)
    search = LineSearch.of(model, merit, here, local, step, rows)
    length, value = backtrack(search, here.x, step)
    point, blend = _between(model, here, target, length), state.blend
    if is_exact:
        subproblem = SolvedSubproblem(here, local, convex, target, rows, weights, state.damping)
        eqp_point, is_better, blend = accelerate(subproblem, search, value, blend, state.cost_scale)
        point, length = select(is_better, (eqp_point, jnp.ones_like(length)), (point, length))

    # The penalty weight is too low if a multiplier reaches it and the violation does not halve.
    predicted, current = model.hard_violation(rows), model.hard_violation(local.rows)
    is_saturated = (model.is_hard & (jnp.abs(target.v) >= constants.NEAR_WEIGHT * weights)).any()
    raises_weight = is_saturated & (predicted > current / 2) & ~state.termination.is_cost_negligible
    raises_weight &= state.hard_weight < constants.MOST_HARD_WEIGHT * state.cost_scale

    # A stationary point of the violation may be a maximum or a saddle. So perturb it, and report
    # infeasibility only on reaching one again.
    perturbs = state.termination.is_locally_infeasible
    point, merit = select(perturbs, (_perturbed(model, here), merit.reset()), (point, merit))

    there = model.expand(point.x, point.v if is_exact else None)
    is_finite = _is_finite((point, there))
    moves = is_finite & ~(raises_weight & (predicted > 2 * current))
    point, there = select(moves, (point, there), (here, local))
    curvature = jnp.nan_to_num(step @ Hd / (step @ step))
    state = state._replace(
        point=point,
        local=there,
        hard_weight=jnp.where(raises_weight, 10 * state.hard_weight, state.hard_weight),
        damping=_next_damping(state, jnp.where(is_finite, length, 0), curvature),
        blend=blend,
        merit=merit,
        raises=state.raises + raises_weight,
        was_perturbed=state.was_perturbed | perturbs,
    )
    return _with_status(model, state, tolerance)


def take_real_time_step(model: Model, state: State, solution: Solution) -> State:
    """The QP's step, which is shortened only if a function is not finite at its end.

    Of `local` it renews only the values, so no other step can follow.
    """
    here, target = state.point, _target_of(model, state, solution)
    length, _ = backtrack(
        LineSearch.for_finite_values(model, state.merit), here.x, target.x - here.x
    )
    point = _between(model, here, target, length)
    cost, rows = model.values(point.x)
    return state._replace(point=point, local=state.local._replace(cost=cost, rows=rows))


def _target_of(model: Model, state: State, solution: Solution) -> Point:
    proposal = point_of(solution)
    moved = dataclasses.replace(proposal, x=state.point.x + proposal.x)
    return model.project(moved, model.penalty_weights(state.hard_weight))


def _between(model: Model, here: Point, target: Point, length: Array) -> Point:
    point = jax.tree.map(lambda old, new: old + length * (new - old), here, target)
    return dataclasses.replace(point, x=model.box.clip(point.x))


def _next_damping(state: State, length: Array, curvature: Array) -> Float[Array, ""]:
    """Like a trust region: less damping after a full step, and more after a short one."""
    more = jnp.maximum(state.damping, curvature / 100) * jnp.minimum(2 / length, 100)
    less = jnp.maximum(state.damping / 10, constants.LEAST_DAMPING * state.cost_scale)
    return jnp.select([length == 1, length < 1 / 2], [less, more], state.damping)


def _with_status(model: Model, state: State, tolerance: Tolerance) -> State:
    weights = model.penalty_weights(state.hard_weight)
    termination = check_termination(
        model, state.point, state.local, weights, tolerance, state.cost_scale
    )
    was_feasible = state.was_feasible | termination.is_feasible_absolutely
    # The damping for a far start has served its purpose at the first feasible point.
    usual = jnp.minimum(state.damping, constants.FIRST_DAMPING / 10 * state.cost_scale)
    state = state._replace(
        damping=jnp.where(was_feasible & ~state.was_feasible, usual, state.damping)
    )
    cases: Any = (
        (termination.status != Status.MAX_ITER, termination.status),
        (termination.is_locally_infeasible & state.was_perturbed, Status.INFEASIBLE),
        (termination.has_diverged & termination.is_feasible & was_feasible, Status.UNBOUNDED),
        (termination.has_diverged, Status.NUMERICAL_ERROR),
        (state.damping > constants.MOST_DAMPING * state.hard_weight, Status.NUMERICAL_ERROR),
    )
    holds, statuses = zip(*cases, strict=True)
    status = jnp.select(holds, [*map(jnp.int32, statuses)], jnp.int32(Status.MAX_ITER))
    return state._replace(termination=termination, status=status, was_feasible=was_feasible)


def _perturbed(model: Model, point: Point) -> Point:
    direction = constants.PERTURBATION * noise(point.x.size, point.x.dtype)
    x = model.box.clip(point.x + (1 + jnp.abs(point.x)) * direction)
    return dataclasses.replace(point, x=x)


def _is_finite(tree: object) -> Bool[Array, ""]:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
