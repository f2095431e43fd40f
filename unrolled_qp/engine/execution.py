"""The program that carries out a plan: in the fused kernel if it can, and else in JAX."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from unrolled_qp.engine import backends, derivative, diagnosis, fused, loop
from unrolled_qp.engine.groups import in_groups
from unrolled_qp.engine.plan import Plan, Task, fallback_on
from unrolled_qp.engine.preparation import is_valid, prepare
from unrolled_qp.engine.reporting import report
from unrolled_qp.engine.solver import Solver, drawn
from unrolled_qp.engine.termination import Tolerance, judge
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.residuals import evaluate
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.problem.standard import Scaling


def is_fused(plan: Plan) -> bool:
    """Whether the kernel carries out all of the plan, which leaves next to nothing to compile."""
    return all(fused.can_run(solver) for solver in (plan.leader, plan.finisher) if solver)


def carry_out(task: Task, plan: Plan) -> Solution:
    return _find(task, plan)[0]


@jax.custom_jvp
def _find(task: Task, plan: Plan) -> tuple[Solution, Scaling]:
    if plan.leader and plan.finisher and _run_apart(plan.leader, plan.finisher):
        led, _ = in_groups(_solve_one, task, plan._replace(finisher=None))
        task, plan = task.after(led), plan._replace(leader=None)
    if not fused.can_run(plan.finisher):
        return in_groups(_solve_one, task, plan)
    solution, scaling = found = fused.solve(task, plan, _solve_portably)
    if plan.smoothing is not None:
        inputs = derivative.Inputs(task.qp, task.penalty)
        is_reliable = derivative.has_central_path(inputs, found, plan.smoothing)
        solution = dataclasses.replace(solution, reliable_gradient=is_reliable)
    return solution, scaling


def _solve_portably(task: Task, plan: Plan) -> tuple[Solution, Scaling]:
    backend = backends.portable(task.qp)
    leader, finisher = (solver and backends.on(backend, solver) for solver in plan[:2])
    if leader and finisher and not finisher.method.needs_fallback:
        finisher = fallback_on(backend)
    return _solve_one(task, plan._replace(leader=leader, finisher=finisher))


def _run_apart(leader: Solver, finisher: Solver) -> bool:
    return (leader.backend, fused.can_run(leader)) != (finisher.backend, fused.can_run(finisher))


@_find.defjvp
def _find_jvp(primals: Any, tangents: Any) -> Any:
    (task, plan), (change, _) = primals, tangents
    found = _find(task, plan)
    inputs, d_inputs = (derivative.Inputs(t.qp, t.penalty) for t in (task, change))
    backend = backends.direct(plan.backend, task.qp)
    moved = derivative.tangent(inputs, d_inputs, found, plan.smoothing, backend)
    return found, (moved, derivative.unmoved(found[1]))


@jax.jit
def _solve_one(task: Task, plan: Plan) -> tuple[Solution, Scaling]:
    # XLA makes slower code of weights that it knows as constants.
    solvers = lax.optimization_barrier((plan.leader, plan.finisher))
    leader, finisher = (solver and drawn(solver, task.key) for solver in solvers)
    is_sound = is_valid(task.qp, task.penalty, plan.backend)
    problem, tolerance, progress = lead(leader, task, plan, is_sound)

    steps_led, proof = progress.iterations, None
    if finisher is not None:
        progress, proof = diagnosis.settle(finisher, problem, tolerance, progress, plan.max_iter)
    point, _, status, iterations = progress
    used_fallback = plan.falls_back & (iterations > steps_led)
    iterate = evaluate(problem, point)
    is_reliable = derivative.is_reliable(problem, iterate, status, plan.smoothing)
    outcome = status, iterations, is_reliable, used_fallback, proof
    return report(task.qp, problem, iterate, *outcome), problem.scaling


def lead(
    leader: Solver | None, task: Task, plan: Plan, is_sound: Array | bool
) -> tuple[Problem, Tolerance, loop.Progress]:
    """The equilibrated problem, and how far it is solved before any finisher takes over."""
    problem, start = prepare(task.qp, task.penalty, task.start, plan.backend)
    problem = dataclasses.replace(problem, kkt=problem.kkt.rough())
    tolerance = Tolerance.of(problem.scaling, plan.eps_abs, plan.eps_rel)
    test = functools.partial(judge, problem, tolerance=tolerance)

    status, error, _ = test(start)
    status = jnp.where(is_sound, status, jnp.int32(Status.INVALID))
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    progress = loop.Progress(start.point, error, status, task.iterations)
    if leader is not None:
        progress = loop.run(leader, problem, test, start, progress, plan.lead_limit, plan.patience)
    return problem, tolerance, progress
