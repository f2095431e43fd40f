"""The program that runs a plan: in the fused kernel if it can, and else in JAX."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from unrolled_qp.engine import derivative, fused
from unrolled_qp.engine.batching.groups import in_groups
from unrolled_qp.engine.core import backends, loop
from unrolled_qp.engine.core.fallback import hand_over
from unrolled_qp.engine.core.plan import Plan, Task, fallback_on, with_start
from unrolled_qp.engine.core.preparation import is_valid, prepare
from unrolled_qp.engine.core.reporting import report
from unrolled_qp.engine.core.warm_start import is_only_active_set, try_active_set
from unrolled_qp.engine.status import diagnosis
from unrolled_qp.engine.status.termination import check_termination, is_success
from unrolled_qp.engine.status.tolerance import Tolerance
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.residuals import evaluate
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.problem.standard import Scaling
from unrolled_qp.solvers.solver import Solver, drawn


def is_fused(plan: Plan) -> bool:
    """Whether the kernel runs all of the plan, which leaves next to nothing to compile."""
    return all(fused.can_run(solver) for solver in (plan.primary, plan.fallback) if solver)


def run_plan(task: Task, plan: Plan) -> Solution:
    return solution_and_scaling(task, plan)[0]


@jax.custom_jvp
def solution_and_scaling(task: Task, plan: Plan) -> tuple[Solution, Scaling]:
    """The derivative needs both."""
    task = with_start(task, plan)
    if plan.fallback is None or not is_fused(plan):
        plan = _with_clock_started(task, plan)
    if plan.primary and plan.fallback and _run_apart(plan.primary, plan.fallback):
        return hand_over(task, plan, _in_one_call)
    return _in_one_call(task, plan)


def _with_clock_started(task: Task, plan: Plan) -> Plan:
    limit = plan.time_limit
    return plan if limit is None else plan._replace(time_limit=limit.started(after=(task, plan)))


def _in_one_call(task: Task, plan: Plan) -> tuple[Solution, Scaling]:
    if not fused.can_run(plan.fallback):
        return in_groups(_solve_one, task, plan)
    solution, scaling = found = fused.solve(task, plan, _solve_without_kernel)
    if plan.smoothing is not None:
        inputs = derivative.Inputs(task.qp, task.penalty)
        is_reliable = derivative.has_central_path(inputs, found, plan.smoothing)
        solution = dataclasses.replace(solution, reliable_gradient=is_reliable)
    return solution, scaling


def _solve_without_kernel(task: Task, plan: Plan) -> tuple[Solution, Scaling]:
    backend = backends.portable(task.qp)
    primary, fallback = (solver and backends.on(backend, solver) for solver in plan[:2])
    if primary and fallback and not fallback.method.needs_fallback:
        fallback = fallback_on(backend)
        plan = plan._replace(fallback_patience=jnp.int32(fallback.method.patience))
    plan = plan._replace(primary=primary, fallback=fallback)
    return _solve_one(task, _with_clock_started(task, plan))


def _run_apart(primary: Solver, fallback: Solver) -> bool:
    return (primary.backend, fused.can_run(primary)) != (fallback.backend, fused.can_run(fallback))


@solution_and_scaling.defjvp
def _solution_jvp(primals: Any, tangents: Any) -> Any:
    (task, plan), (change, _) = primals, tangents
    found = solution_and_scaling(task, plan)
    inputs, d_inputs = (derivative.Inputs(t.qp, t.penalty) for t in (task, change))
    backend = backends.direct(plan.backend, task.qp)
    moved = derivative.tangent(inputs, d_inputs, found, plan.smoothing, backend)
    return found, (moved, derivative.unmoved(found[1]))


@jax.jit
def _solve_one(task: Task, plan: Plan) -> tuple[Solution, Scaling]:
    # XLA makes slower code of weights that it knows as constants.
    solvers = lax.optimization_barrier((plan.primary, plan.fallback))
    primary, fallback = (solver and drawn(solver, task.key) for solver in solvers)
    has_valid_data = is_valid(task.qp, task.penalty, plan.backend)
    problem, tolerance, progress = run_primary(primary, task, plan, has_valid_data)

    primary_steps, proof = progress.iterations, None
    if fallback is not None:
        limits = plan.max_iter, plan.fallback_patience, plan.time_limit
        progress, proof = diagnosis.determine_status(
            fallback, problem, tolerance, progress, *limits
        )
    point, _, status, iterations = progress
    used_fallback = plan.falls_back & (iterations > primary_steps)
    iterate = evaluate(problem, point)
    is_reliable = derivative.is_reliable(problem, iterate, status, plan.smoothing)
    outcome = status, iterations, is_reliable, used_fallback, proof
    return report(task.qp, problem, iterate, *outcome), problem.scaling


def run_primary(
    primary: Solver | None, task: Task, plan: Plan, has_valid_data: Array | bool
) -> tuple[Problem, Tolerance, loop.Progress]:
    """The equilibrated problem, and how far it is solved before any fallback takes over."""
    problem, start = prepare(task.qp, task.penalty, task.start, plan.backend)
    problem = dataclasses.replace(problem, kkt=problem.kkt.inexact())
    tolerance = Tolerance.of(problem, plan.eps_abs, plan.eps_rel)
    test = functools.partial(check_termination, problem, tolerance=tolerance)

    status, error, *_ = test(start)
    # Any iterate is a better answer than a start that is no iterate itself.
    counts = (is_success(status) | (task.iterations > 0)) & jnp.isfinite(error)
    status = jnp.where(has_valid_data, status, jnp.int32(Status.INVALID))
    progress = loop.Progress(
        start.point, jnp.where(counts, error, jnp.inf), status, task.iterations
    )
    if primary is not None:
        # Conjugate gradients cannot solve a system that holds its active rows exactly.
        uses_active_set = primary.method.tries_active_set and plan.backend != "cg"
        ends_at_limit = plan.max_iter <= plan.budget
        stopping = loop.Stopping(
            plan.primary_limit,
            plan.patience,
            ends_at_limit,
            may_give_up=True,
            time_limit=plan.time_limit,
            ends_at_time_limit=True,
            close_error=jnp.where(plan.falls_back & uses_active_set, tolerance.close_error, 0),
        )
        if task.start is not None and uses_active_set:
            guess = start, error, is_only_active_set(task.start)
            start, progress = try_active_set(problem, test, *guess, progress, stopping)
        progress = loop.run(primary, problem, test, start, progress, stopping)
    return problem, tolerance, progress
