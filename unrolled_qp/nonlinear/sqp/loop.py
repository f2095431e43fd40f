"""The main loop of SQP in JAX, for dense and staged programs alike."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.definitions.constants import SUBPROBLEM_TOLERANCE
from unrolled_qp.engine.core.clock import has_time
from unrolled_qp.engine.solve import solve
from unrolled_qp.engine.status.termination import is_success
from unrolled_qp.nonlinear.model.base import Derivatives, Model
from unrolled_qp.nonlinear.sqp import derivative, iteration
from unrolled_qp.nonlinear.sqp.options import Options
from unrolled_qp.nonlinear.sqp.restart import Restart, begin_both
from unrolled_qp.nonlinear.sqp.subproblems import Posed
from unrolled_qp.problem.solution import Certificate, Solution, Status
from unrolled_qp.problem.standard import Point, split


class Ending(NamedTuple):
    """What a run gives, before it is made differentiable."""

    point: Point
    status: Int32[Array, ""]
    cost_scale: Float[Array, ""]
    objective: Float[Array, ""]
    violation: Float[Array, ""]
    iterations: Int32[Array, ""]
    qp_iterations: Int32[Array, ""]
    reliable_gradient: Bool[Array, ""]


class _Run(NamedTuple):
    state: iteration.State
    restart: Restart | None
    iterations: Int32[Array, ""]
    qp_iterations: Int32[Array, ""]
    is_in_time: Bool[Array, ""]
    record: Posed | None


def iterate(model: Model, start: Point, options: Options) -> tuple[Ending, Posed | None]:
    """With the subproblems, if they are to be recorded."""
    end = _run(model, start, options)
    state = end.restart.better(model, end.state) if end.restart else end.state
    is_late = (state.status == Status.MAX_ITER) & ~end.is_in_time
    result = derivative.Result(state.point, is_success(state.status), state.cost_scale)
    ending = Ending(
        state.point,
        jnp.where(is_late, jnp.int32(Status.TIME_LIMIT), state.status),
        state.cost_scale,
        state.local.cost,
        model.violations(state.local.rows).sum(),
        end.iterations,
        end.qp_iterations,
        derivative.is_reliable(model, result),
    )
    return ending, end.record


def _run(model: Model, start: Point, options: Options) -> _Run:
    limit = options.started(after=start).time_limit
    solver = None if options.function else options.drawn_solver()
    max_iter = jnp.minimum(options.max_iter, 1) if options.is_real_time else options.max_iter

    def subproblem(state: iteration.State, convex: Derivatives) -> Posed:
        qp, warm_start = (
            iteration.pose(model, state, convex),
            _zero_step(state.point, model.inequalities),
        )
        return Posed(qp, model.penalty_weights(state.hard_weight), warm_start)

    def solution_of(posed: Posed) -> Solution:
        eps_abs, eps_rel = (SUBPROBLEM_TOLERANCE * eps for eps in options.tolerance)
        given: Any = {"eps_abs": eps_abs, "eps_rel": eps_rel, "penalty": posed.penalty}
        if options.function is not None:
            return options.function(posed.qp, warm_start=posed.warm_start, **given)
        seconds = limit and jnp.maximum(limit.seconds_left(after=posed.qp.q), 0)
        return solve(posed.qp, solver, warm_start=posed.warm_start, time_limit=seconds, **given)

    def is_running(last: _Run) -> Bool[Array, ""]:
        return (
            (last.state.status == Status.MAX_ITER) & (last.iterations < max_iter) & last.is_in_time
        )

    def step(last: _Run) -> _Run:
        convex = last.state.local.derivatives.convexified(last.state.damping)
        posed = subproblem(last.state, convex)
        solution = solution_of(posed)
        if options.is_real_time:
            state = iteration.take_real_time_step(model, last.state, solution)
        else:
            state = iteration.advance(
                model, last.state, convex, solution, options.tolerance, options.is_exact
            )
        state, restart = last.restart.swapped_if_stuck(state) if last.restart else (state, None)
        record = last.record and jax.tree.map(
            lambda known, new: known.at[last.iterations].set(new), last.record, posed
        )
        counts = last.iterations + 1, last.qp_iterations + solution.iterations
        return _Run(state, restart, *counts, jnp.asarray(has_time(limit, state.point.x)), record)

    def begin(point: Point) -> iteration.State:
        return iteration.begin(
            model, point, options.tolerance, options.is_exact, options.is_real_time
        )

    rest = None if options.is_real_time else model.at_rest()
    first, restart = (begin(start), None) if rest is None else begin_both(begin, start, rest)
    record = None
    if options.record_capacity is not None:
        shapes = jax.eval_shape(subproblem, first, first.local.derivatives)
        record = jax.tree.map(
            lambda k: jnp.zeros((options.record_capacity, *k.shape), k.dtype), shapes
        )
    is_in_time = jnp.asarray(has_time(limit, first.point.x))
    return lax.while_loop(
        is_running, step, _Run(first, restart, jnp.int32(0), jnp.int32(0), is_in_time, record)
    )


def _zero_step(point: Point, inequalities: int) -> Solution:
    """A warm start with no step, and the point's multipliers."""
    (z, y), x = split(point.v, inequalities), jnp.zeros_like(point.x)
    zero, no = jnp.zeros((), x.dtype), jnp.array(False)
    certificate = Certificate(jnp.zeros_like(y), jnp.zeros_like(z), x, x)
    status = jnp.int32(Status.MAX_ITER)
    return Solution(x, y, z, point.z_box, status, zero, zero, jnp.int32(0), no, no, certificate)
