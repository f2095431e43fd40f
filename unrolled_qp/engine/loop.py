"""Stepping one equilibrated problem until it has a status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from unrolled_qp.engine.solver import Solver, SolverState, advance, begin
from unrolled_qp.engine.termination import Tolerance, Verdict, judge
from unrolled_qp.methods import InteriorPoint
from unrolled_qp.methods.base import Problem
from unrolled_qp.policies import Mehrotra
from unrolled_qp.problem.residuals import Iterate
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Point

FALLBACK = Solver(InteriorPoint(), Mehrotra())


class Progress(NamedTuple):
    """The best point so far, its error, the last step's status and the steps taken."""

    point: Point
    verdict: Verdict
    iterations: Int32[Array, ""]


def run(
    solver: Solver,
    problem: Problem,
    tolerance: Tolerance,
    start: Iterate,
    progress: Progress,
    limit: Int32[Array, ""],
) -> Progress:
    """Steps until there is a status other than MAX_ITER, or `limit` steps have been taken."""

    def is_running(carry: tuple[SolverState, Progress]) -> Bool[Array, ""]:
        _, (_, verdict, iterations) = carry
        return (verdict.status == Status.MAX_ITER) & (iterations < limit)

    def step(carry: tuple[SolverState, Progress]) -> tuple[SolverState, Progress]:
        state, best = carry
        state = advance(solver, problem, state)
        status, error = judge(problem, state.method.iterate, tolerance)
        is_better = (error < best.verdict.error) | is_success(status)
        point, error = _select(
            is_better, (state.method.iterate.point, error), (best.point, best.verdict.error)
        )
        return state, Progress(point, Verdict(status, error), best.iterations + 1)

    return lax.while_loop(is_running, step, (begin(solver, problem, start), progress))[1]


def fall_back(
    problem: Problem,
    tolerance: Tolerance,
    start: Iterate,
    progress: Progress,
    limit: Int32[Array, ""],
) -> tuple[Progress, Bool[Array, ""]]:
    """Lets the interior-point method finish an unsolved problem, and says whether it had to."""
    status, error = progress.verdict
    failed = (status == Status.MAX_ITER) | (status == Status.NUMERICAL_ERROR)
    needed = failed & (progress.iterations < limit)

    def finish(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
        reopened = Verdict(jnp.where(needed, jnp.int32(Status.MAX_ITER), status), error)
        resumed = carry[0]._replace(verdict=reopened)
        return run(FALLBACK, problem, tolerance, start, resumed, limit), jnp.array(False)

    # Under vmap, `cond` would run both branches. A loop is skipped if no problem enters it.
    progress, _ = lax.while_loop(lambda carry: carry[1], finish, (progress, needed))
    return progress, needed


def is_success(status: Array) -> Bool[Array, ""]:
    return (status == Status.SOLVED) | (status == Status.RELAXED)


def _select(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
