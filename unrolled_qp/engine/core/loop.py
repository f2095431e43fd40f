"""Stepping one equilibrated problem until it passes the test, stalls or runs out of steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.definitions.constants import (
    POLISHING_GAIN,
    POLISHING_ROUNDING,
    POLISHING_STEPS,
    PROGRESS,
)
from unrolled_qp.engine.status.termination import Termination, is_success
from unrolled_qp.methods.active_set import ActiveSet
from unrolled_qp.methods.base import Problem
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


class _Run(NamedTuple):
    state: SolverState
    best: Progress
    records: Float[Array, " 3"]
    idle_steps: Int32[Array, ""]


def run(
    solver: Solver,
    problem: Problem,
    test: Test,
    start: Iterate,
    progress: Progress,
    limit: Int32[Array, ""],
    patience: Any,
) -> Progress:
    """Steps until there is a status, `limit` is reached or `patience` steps made no progress."""

    def is_running(last: _Run) -> Bool[Array, ""]:
        has_steps = (last.best.iterations < limit) & (last.idle_steps < patience)
        has_hope = jnp.logical_not(solver.method.sees_no_solution(problem, last.state.method))
        return (last.best.status == Status.MAX_ITER) & has_steps & has_hope

    def step(last: _Run) -> _Run:
        state = advance(solver, problem, last.state)
        termination = test(state.method.iterate)
        best = last.best.offer(state.method.iterate.point, termination)
        is_record = termination.residuals < PROGRESS * last.records
        return _Run(
            state,
            best._replace(iterations=best.iterations + 1),
            jnp.where(is_record, termination.residuals, last.records),
            jnp.where(is_record.any(), 0, last.idle_steps + 1),
        )

    no_records = jnp.full(3, jnp.inf, problem.q.dtype)
    first = _Run(begin(solver, problem, start), progress, no_records, jnp.int32(0))
    return lax.while_loop(is_running, step, first).best


def polish(problem: Problem, test: Test, progress: Progress, is_wanted: Array) -> Progress:
    """Takes Newton steps on the active set until one gains digits. It never does harm."""
    enough = POLISHING_ROUNDING * jnp.finfo(problem.q.dtype).eps + progress.error / POLISHING_GAIN

    def step(carry: tuple[Iterate, Progress, Array]) -> tuple[Iterate, Progress, Array]:
        iterate, best, steps_left = carry
        active = ActiveSet.guess(problem, iterate)
        iterate = polish_step(problem, iterate.point, active, POLISHING_STEPS - steps_left)
        point = problem.admissible(iterate.point)
        termination = test(evaluate(problem, point))
        goes_on = (termination.status == Status.MAX_ITER) | (termination.error > enough)
        return iterate, best.offer(point, termination), jnp.where(goes_on, steps_left - 1, 0)

    first = evaluate(problem, progress.point), progress, is_wanted * jnp.int32(POLISHING_STEPS)
    return lax.while_loop(lambda carry: carry[2] > 0, step, first)[1]
