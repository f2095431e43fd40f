"""The driver that runs a solver to a tolerance."""

import functools
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from unrolled_qp.engine import arguments
from unrolled_qp.engine.batching import programs
from unrolled_qp.engine.core import concrete, shortcut
from unrolled_qp.engine.core.clock import Countdown
from unrolled_qp.engine.core.execution import is_fused, run_plan
from unrolled_qp.engine.core.fallback import hand_over
from unrolled_qp.engine.core.placement import placed_like
from unrolled_qp.engine.core.plan import Plan, Task, leaves_of, plan_for, task_for
from unrolled_qp.engine.core.preparation import raise_invalid
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.problem.tracing import is_tracing
from unrolled_qp.solvers.catalogue import SolverLike, resolve

_traced = jax.jit(run_plan)  # so that a known structure is not traced again


def solve(
    qp: QP,
    solver: SolverLike = None,
    *,
    eps_abs: Any = None,
    eps_rel: Any = None,
    max_iter: Any = None,
    time_limit: Any = None,
    warm_start: Any = None,
    penalty: Any = None,
    fallback: bool = True,
    smoothing: Any = 0.0,
    key: PRNGKeyArray | None = None,
) -> Solution:
    """Solves one problem. `jax.jit(jax.vmap(solve))` solves a batch on the tuned path.

    The solution is differentiable in the arrays of `qp` and in `penalty`, to any order and in
    either mode. That of a problem which is neither `SOLVED` nor `RELAXED` has derivative zero.

    Args:
        qp: The problem.
        solver: A `Solver`, a built-in name or the path of a saved solver. None is "default".
        eps_abs: The residuals and the duality gap must each be at most `eps_abs + eps_rel * size`.
            By default 1e-6, or 1e-4 in float32.
        eps_rel: By default 1e-9, or 1e-5 in float32.
        max_iter: The most steps, those of the fallback included.
        time_limit: The most seconds, after which it ends with `TIME_LIMIT` once its step is done.
            Compilation does not count. None or `inf` is no limit.
        warm_start: A `Solution`, a `Start`, a workspace's result or an `x` to start from.
        penalty: Lets rows be violated at this cost per unit: a number, or one for each row of
            G and then of A. `inf` keeps a row hard.
        fallback: Whether the interior-point method finishes a problem on which the solver stalls
            or spends its budget.
        smoothing: Takes the derivative at this barrier level, so that inactive constraints get one
            too. The solution itself stays the same.
        key: Draws the weights of a stochastic solver. Others ignore it.

    Raises:
        ValueError: For bad data. Under `jit` or `vmap` that problem ends `INVALID` instead.
    """
    arguments.require_single(qp, "solve")
    chosen, seconds = resolve(solver), arguments.seconds_allowed(time_limit)
    countdown, options = Countdown(seconds), (eps_abs, eps_rel, max_iter, fallback, smoothing)
    task = task_for(qp, penalty, warm_start, arguments.keys_for(chosen, key, ()))
    inputs = [seconds, *leaves_of(task)]
    solution = None if is_tracing(inputs) else shortcut.solve(task, solver, options, countdown)
    if solution is None:
        plan = plan_for(task, chosen, *options, seconds)
        inputs += jax.tree.leaves(plan)
        if is_tracing(inputs):
            programs.make_room()
            return _traced(task, plan)
        solution = _solve_now(task, plan, countdown)
    if int(solution.status) == Status.INVALID:
        raise_invalid(qp, task.penalty)
    return placed_like(solution, inputs)


def _solve_now(task: Task, plan: Plan, countdown: Countdown) -> Solution:
    run = functools.partial(concrete.run, run_plan, countdown)
    # Outside the kernel the fallback is a program of its own, which is compiled only if needed.
    is_one_program = plan.primary is None or is_fused(plan)
    with countdown:
        return run(task, plan) if is_one_program else hand_over(task, plan, run)
