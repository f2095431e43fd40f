"""Exact steps on a warm start's active set, which changes less between problems than the point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.definitions.constants import WARM_SETBACK, WARM_STEPS, WARM_WEIGHT_DECAYS
from unrolled_qp.engine.core.clock import has_time
from unrolled_qp.engine.core.loop import Progress, Stopping, Test
from unrolled_qp.engine.status.termination import is_success
from unrolled_qp.methods.active_set import ActiveSet
from unrolled_qp.methods.base import Problem
from unrolled_qp.methods.polish import polish_step
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.residuals import Iterate, evaluate
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Point


class _Trial(NamedTuple):
    point: Point  # which need not be admissible
    active: ActiveSet  # for the next step
    error: Float[Array, ""]
    best: Progress
    steps: Int32[Array, ""]
    goes_on: Bool[Array, ""]


def is_only_active_set(start: Point) -> Bool[Array, ""]:
    """Such a start has NaN for x. Its multipliers are numbers, unlike a failed solve's."""
    return jnp.isnan(start.x[0]) & jnp.isfinite(start.z_box[0])


def try_active_set(
    problem: Problem,
    test: Test,
    start: Iterate,
    start_error: Float[Array, ""],
    is_set: Bool[Array, ""],
    progress: Progress,
    stopping: Stopping,
) -> tuple[Iterate, Progress]:
    """Tries the start's active set, and corrects it while that helps.

    Also returns the point from which the primary solver goes on. A start at zero is a cold one.
    """
    x, v, z_box = start.point.x, start.point.v, start.point.z_box
    has_multipliers = is_set | jnp.any(v != 0) | jnp.any(z_box != 0)
    has_moved = jnp.any(x != problem.box.clip(jnp.zeros_like(x)))
    may_step = (progress.status == Status.MAX_ITER) & (progress.iterations < stopping.limit)
    is_warm = (has_multipliers | has_moved) & may_step
    # Without multipliers the start's error is large, and a step that only matches it shows nothing.
    setback = jnp.where(has_multipliers, WARM_SETBACK, 1).astype(x.dtype)

    def is_running(last: _Trial) -> Bool[Array, ""]:
        return last.goes_on & (last.steps < WARM_STEPS) & has_time(stopping.time_limit, last.error)

    def step(last: _Trial) -> _Trial:
        iterate = polish_step(problem, last.point, last.active, jnp.int32(WARM_WEIGHT_DECAYS))
        point, best = problem.admissible(iterate.point), last.best
        termination = test(evaluate(problem, point))
        # The last step is left to the primary solver, so that short solves in a row make progress.
        counts = is_success(termination.status) | (best.iterations + 1 < stopping.limit)
        best = select(
            counts & jnp.isfinite(termination.error), best.offer(point, termination), best
        )
        best = best._replace(iterations=best.iterations + counts)
        goes_on = counts & ~is_success(best.status) & (termination.error < setback * last.error)
        active = last.active.corrected(problem, iterate)
        return _Trial(iterate.point, active, termination.error, best, last.steps + 1, goes_on)

    active = ActiveSet.of_start(problem, start, has_multipliers, is_set)
    untried = progress._replace(error=start_error)
    first = _Trial(
        start.point, active, jnp.where(is_set, jnp.inf, start_error), untried, jnp.int32(0), is_warm
    )
    best = lax.while_loop(is_running, step, first).best

    has_gained, point = is_success(best.status) | (best.error < start_error), best.point
    if problem.penalty is None:  # or else the multipliers also tell which rows are violated
        # Multipliers that misled these steps would mislead the primary solver too.
        has_room = stopping.limit - best.iterations >= WARM_STEPS
        point = select(is_warm & ~has_gained & has_room, point.without_multipliers(), point)
    error = jnp.where(has_gained, best.error, progress.error)
    return evaluate(problem, point), best._replace(error=error)
