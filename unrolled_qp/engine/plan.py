"""Who takes which steps of a solve, and the compiled program that carries that out."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.engine import arguments, derivative, diagnosis, loop
from unrolled_qp.engine.catalogue import resolve
from unrolled_qp.engine.groups import in_groups
from unrolled_qp.engine.preparation import is_valid, point_of, prepare, report
from unrolled_qp.engine.solver import Solver
from unrolled_qp.engine.termination import Tolerance, is_undecided, judge
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.residuals import evaluate
from unrolled_qp.problem.scaling import Scaling
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.problem.standard import Point


class Task(NamedTuple):
    """A problem or a batch, and what has been done about it."""

    qp: QP
    penalty: Float[Array, " m"] | None
    start: Point
    iterations: Int32[Array, ""]

    def after(self, solution: Solution) -> "Task":
        return self._replace(start=point_of(solution), iterations=solution.iterations)


class Plan(NamedTuple):
    """The leader solves what it can on the fast path. The finisher settles the rest."""

    leader: Solver | None
    finisher: Solver | None
    falls_back: Bool[Array, ""]  # whether the finisher stands in for the caller's solver
    budget: Int32[Array, ""]  # the leader's
    patience: Int32[Array, ""]  # likewise
    max_iter: Int32[Array, ""]
    eps_abs: Float[Array, ""]
    eps_rel: Float[Array, ""]
    smoothing: derivative.Smoothing

    @property
    def backend(self) -> str | None:
        return next(solver.backend for solver in (self.leader, self.finisher) if solver is not None)

    def leaves_open(self, solution: Solution) -> Any:
        status, iterations = np.asarray(solution.status), np.asarray(solution.iterations)
        return is_undecided(status) & (iterations < np.asarray(self.max_iter))


def task_for(qp: QP, penalty: Any, warm_start: Any) -> Task:
    start = arguments.starting_point(qp, warm_start)
    no_steps: Any = np.zeros(qp.batch_shape, np.int32)
    return Task(qp, arguments.row_penalties(qp, penalty), start, no_steps)


def plan_for(
    qp: QP,
    solver: Solver,
    eps_abs: Any,
    eps_rel: Any,
    max_iter: Any,
    fallback: bool,
    smoothing: Any,
) -> Plan:
    leader = solver if solver.method.needs_fallback else None
    falls_back = bool(fallback) and leader is not None
    finisher, budget, patience = solver, np.iinfo(np.int32).max, solver.method.patience
    if falls_back:
        finisher = resolve("interior-point")
        finisher = Solver(finisher.method, finisher.policy, backend=solver.backend)
        budget, patience = solver.budget, max(solver.budget // 3, 10)
    if max_iter is None:
        max_iter = finisher.method.default_max_iter + (budget if falls_back else 0)
    limits: Any = np.int32(budget), np.int32(patience), arguments.step_limit(max_iter)
    accuracy: Any = (
        *arguments.tolerances(qp, eps_abs, eps_rel),
        arguments.barrier_level(qp, smoothing),
    )
    options: Any = np.bool_(falls_back), *limits, *accuracy
    return Plan(leader, finisher, *options)


def carry_out(task: Task, plan: Plan) -> Solution:
    return _find(task, plan)[0]


@jax.custom_jvp
def _find(task: Task, plan: Plan) -> tuple[Solution, Scaling]:
    return in_groups(_solve_one, task, plan)


@_find.defjvp
def _find_jvp(primals: Any, tangents: Any) -> Any:
    (task, plan), (change, _) = primals, tangents
    found = _find(task, plan)
    inputs, d_inputs = (derivative.Inputs(t.qp, t.penalty) for t in (task, change))
    moved = derivative.tangent(inputs, d_inputs, found, plan.smoothing, plan.backend)
    return found, (moved, derivative.unmoved(found[1]))


@jax.jit
def _solve_one(task: Task, plan: Plan) -> tuple[Solution, Scaling]:
    # XLA makes slower code of weights that it knows as constants.
    leader, finisher = lax.optimization_barrier((plan.leader, plan.finisher))
    backend = plan.backend
    prepared = prepare(task.qp, task.penalty, task.start, backend)
    problem, scaling, start = prepared
    tolerance = Tolerance.of(scaling, plan.eps_abs, plan.eps_rel)
    test = functools.partial(judge, problem, tolerance=tolerance)

    status, error, _ = test(start)
    status = jnp.where(is_valid(task.qp, task.penalty, backend), status, jnp.int32(Status.INVALID))
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    progress = loop.Progress(start.point, error, status, task.iterations)
    if leader is not None:
        limit = jnp.minimum(plan.budget, plan.max_iter)
        progress = loop.run(leader, problem, test, start, progress, limit, plan.patience)

    steps_led, proof = progress.iterations, None
    if finisher is not None:
        progress, proof = diagnosis.settle(
            finisher, problem, scaling, tolerance, progress, plan.max_iter
        )
    point, _, status, iterations = progress
    used_fallback = plan.falls_back & (iterations > steps_led)
    iterate = evaluate(problem, point)
    is_reliable = derivative.is_reliable(problem, scaling, iterate, status, plan.smoothing)
    outcome = status, iterations, is_reliable, used_fallback, proof
    return report(task.qp, prepared, iterate, *outcome), scaling
