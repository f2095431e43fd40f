"""Stepping one equilibrated problem until it passes the test, stalls or reaches a limit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.definitions.constants import (
    CLOSE_STEPS,
    DIVERGING_STEP,
    POLISHING_GAIN,
    POLISHING_ROUNDING,
    POLISHING_STEPS,
    PROGRESS,
    QUICK_PROGRESS,
)
from unrolled_qp.engine.core.clock import TimeLimit, has_time
from unrolled_qp.engine.status.termination import Termination, is_success
from unrolled_qp.methods.active_set import ActiveSet
from unrolled_qp.methods.base import Problem, iterate_of
from unrolled_qp.methods.polish import polish_step
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.residuals import Iterate, evaluate
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Point
from unrolled_qp.solvers.solver import Solver, SolverState, advance, begin

Test = Callable[[Iterate], Termination]


class Progress(NamedTuple):
    """The best point so far and its error, the last step's status, and the steps taken."""

    point: Point
    error: Float[Array, ""]
    status: Int32[Array, ""]
    iterations: Int32[Array, ""]

    def offer(self, point: Point, termination: Termination) -> "Progress":
        """Keeps the better point. One that passes the test beats any that does not."""
        passes, passed = is_success(termination.status), is_success(self.status)
        is_better = jnp.where(passes == passed, termination.error < self.error, passes)
        point, error = select(is_better, (point, termination.error), (self.point, self.error))
        status = jnp.where(passed & ~is_better, self.status, termination.status)
        return Progress(point, error, status, self.iterations)


class Stopping(NamedTuple):
    limit: Int32[Array, ""]
    patience: Int32[Array, ""]  # the steps without progress
    ends_at_limit: Bool[Array, ""] | bool  # so that the last iterate is the answer
    may_give_up: Bool[Array, ""] | bool  # when the iterates diverge
    time_limit: TimeLimit | None
    ends_at_time_limit: bool  # likewise with the last iterate
    close_error: Array | float = 0  # a method that lingers below it leaves the rest to polishing


class _Run(NamedTuple):
    state: SolverState
    best: Progress
    records: Float[Array, " 3"]
    idle_steps: Int32[Array, ""]
    close_steps: Int32[Array, ""]
    is_in_time: Any


def run(
    solver: Solver,
    problem: Problem,
    test: Test,
    start: Iterate,
    progress: Progress,
    stopping: Stopping,
) -> Progress:
    """Steps until there is a status, or `stopping` says so.

    Giving up is a `NUMERICAL_ERROR` at the last iterate, from which a certificate may be made.
    """

    def is_running(last: _Run) -> Bool[Array, ""]:
        has_steps = (last.best.iterations < stopping.limit) & (last.idle_steps < stopping.patience)
        has_steps &= last.close_steps < CLOSE_STEPS
        return (last.best.status == Status.MAX_ITER) & has_steps & last.is_in_time

    def step(last: _Run) -> _Run:
        state, best = advance(solver, problem, last.state), last.best
        iterate = iterate_of(solver.method, problem, state.method)
        termination = test(iterate)
        is_record = termination.residuals < PROGRESS * last.records
        is_diverging = stopping.may_give_up & termination.is_diverging
        idle_steps = jnp.where(is_record.any(), 0, last.idle_steps + 1)
        idle_steps = jnp.where(is_diverging, last.idle_steps + DIVERGING_STEP, idle_steps)
        is_quick = jnp.any(termination.residuals < QUICK_PROGRESS * last.records)
        close_steps = last.close_steps + ((termination.error < stopping.close_error) & ~is_quick)

        is_open = termination.status == Status.MAX_ITER
        has_diverged = is_diverging & (idle_steps >= stopping.patience)
        is_hopeless = has_diverged | solver.method.sees_no_solution(problem, state.method)
        gives_up = is_open & stopping.may_give_up & is_hopeless
        is_in_time = has_time(stopping.time_limit, after=termination.error)
        is_at_limit = stopping.ends_at_limit & (best.iterations + 1 == stopping.limit)
        is_last = is_open & (is_at_limit | (stopping.ends_at_time_limit & ~is_in_time))
        status = jnp.where(gives_up, jnp.int32(Status.NUMERICAL_ERROR), termination.status)
        best = best._replace(error=jnp.where(gives_up | is_last, jnp.inf, best.error))
        best = best.offer(iterate.point, termination._replace(status=status))
        records = jnp.where(is_record, termination.residuals, last.records)
        best = best._replace(iterations=best.iterations + 1)
        return _Run(state, best, records, idle_steps, close_steps, is_in_time)

    no_records, none = jnp.full(3, jnp.inf, problem.q.dtype), jnp.int32(0)
    is_in_time = has_time(stopping.time_limit, after=progress)
    first = _Run(begin(solver, problem, start), progress, no_records, none, none, is_in_time)
    return lax.while_loop(is_running, step, first).best


def polish(
    problem: Problem, test: Test, progress: Progress, is_wanted: Array, time_limit: TimeLimit | None
) -> Progress:
    """Takes Newton steps on the active set until one gains digits. It never does harm."""
    rounding = POLISHING_ROUNDING * jnp.finfo(problem.q.dtype).eps
    enough = rounding + progress.error / POLISHING_GAIN
    # A polished point wins a tie, since it lies exactly on its active constraints.
    progress = progress._replace(error=jnp.maximum(progress.error, rounding))

    def step(carry: tuple[Iterate, Progress, Array]) -> tuple[Iterate, Progress, Array]:
        iterate, best, steps_left = carry
        active = ActiveSet.guess(problem, iterate)
        iterate = polish_step(problem, iterate.point, active, POLISHING_STEPS - steps_left)
        point = problem.admissible(iterate.point)
        termination = test(evaluate(problem, point))
        goes_on = (termination.status == Status.MAX_ITER) | (termination.error > enough)
        return iterate, best.offer(point, termination), jnp.where(goes_on, steps_left - 1, 0)

    first = evaluate(problem, progress.point), progress, is_wanted * jnp.int32(POLISHING_STEPS)
    return lax.while_loop(lambda last: (last[2] > 0) & has_time(time_limit, last[2]), step, first)[
        1
    ]
