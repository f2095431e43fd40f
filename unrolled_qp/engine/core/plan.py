"""What a solve is given: its task, and the plan of which solver takes which steps."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, UInt32

from unrolled_qp.engine import arguments
from unrolled_qp.engine.core import backends
from unrolled_qp.engine.core.clock import TimeLimit
from unrolled_qp.problem.arrays import as_array
from unrolled_qp.problem.held import held_by
from unrolled_qp.problem.layout import Layout
from unrolled_qp.problem.qp import QP, float_of
from unrolled_qp.problem.standard import Point
from unrolled_qp.solvers.catalogue import resolve
from unrolled_qp.solvers.fused import is_default
from unrolled_qp.solvers.predictor import Predictor
from unrolled_qp.solvers.solver import Solver
from unrolled_qp.solvers.start import LearnedStart, is_own

_NO_LIMIT = np.iinfo(np.int32).max


class Task(NamedTuple):
    """A problem or a batch, and what has been done about it."""

    qp: QP
    penalty: Float[Array, " m"] | None
    start: Point | None
    iterations: Int32[Array, ""]
    key: UInt32[Array, " 2"] | None  # draws a stochastic solver's weights


class Plan(NamedTuple):
    """The primary solver takes fast steps. The fallback determines the status of what is left.

    With `fallback=False` the caller's solver has both roles. The interior-point method needs no
    fallback, so it runs in that role with no primary solver.
    """

    primary: Solver | None
    fallback: Solver | None
    falls_back: Bool[Array, ""]  # whether the fallback is another solver than the caller's
    budget: Int32[Array, ""]  # the primary solver's steps
    patience: Int32[Array, ""]  # its steps without progress
    fallback_patience: Int32[Array, ""]  # the fallback's, in each of its stages
    max_iter: Int32[Array, ""]
    eps_abs: Float[Array, ""]
    eps_rel: Float[Array, ""]
    smoothing: Float[Array, ""] | None
    tries_active_set: Bool[Array, ""]  # whether the kernel's active-set method may take part
    time_limit: TimeLimit | None = None

    @property
    def backend(self) -> str | None:
        return next(solver.backend for solver in (self.primary, self.fallback) if solver)

    @property
    def primary_limit(self) -> Int32[Array, ""]:
        return jnp.minimum(self.budget, self.max_iter)


def task_for(qp: QP, penalty: Any, warm_start: Any, key: Any) -> Task:
    start = None if warm_start is None else arguments.starting_point(qp, warm_start)
    no_steps: Any = np.zeros(qp.batch_shape, np.int32)
    return Task(qp, arguments.row_penalties(qp, penalty), start, no_steps, key)


def leaves_of(task: Task) -> list[Any]:
    """All that may be traced or lie on a device. It leaves a problem's data on the host."""
    return jax.tree.leaves(task if held_by(task.qp) is None else task[1:])


def with_start(task: Task, plan: Plan) -> Task:
    """The solver's own guess, unless the caller has given one."""
    solver = plan.primary or plan.fallback
    if task.start is not None or solver is None or solver.start is None:
        return task
    if predictor := predictor_of(solver, task):
        return task._replace(start=Point(*predictor.guess_for(task.qp, task.penalty)))
    guess = solver.start(task.qp) if is_own(solver.start) else None
    return task if guess is None else task._replace(start=arguments.starting_point(task.qp, guess))


def predictor_of(solver: Solver | None, task: Task) -> Predictor | None:
    if solver is None or not isinstance(solver.start, LearnedStart):
        return None
    return solver.start.predictor_for(Layout.of(task.qp), task.penalty is not None)


def plan_for(
    task: Task,
    solver: Solver,
    eps_abs: Any,
    eps_rel: Any,
    max_iter: Any,
    fallback: bool,
    smoothing: Any,
    seconds: Any = np.inf,  # from `arguments.seconds_allowed`
) -> Plan:
    qp = task.qp
    backend = backends.resolved(solver.backend, qp)
    of_fallback = backends.direct(backend, qp) if backend and fallback else backend
    options = eps_abs, eps_rel, max_iter, fallback, smoothing
    plan = plan_on(backends.on(backend, solver), of_fallback, float_of(qp), *options)
    if backend is None and allows_active_set(max_iter, fallback):
        goes_first: Any = np.True_ if predictor_of(solver, task) else is_default(solver)
        plan = plan._replace(tries_active_set=goes_first)
    if type(seconds) is float and seconds == np.inf:
        return plan
    return plan._replace(time_limit=TimeLimit(as_array("time_limit", seconds, float_of(qp))))


def allows_active_set(max_iter: Any, fallback: Any) -> bool:
    """A caller who limits the steps, or forgoes the fallback, gets those of the solver itself."""
    return max_iter is None and bool(fallback)


def plan_on(
    solver: Solver,
    fallback_backend: str | None,
    dtype: np.dtype,
    eps_abs: Any,
    eps_rel: Any,
    max_iter: Any,
    fallback: bool,
    smoothing: Any,
) -> Plan:
    """The rest of `plan_for`, once the back ends are chosen."""
    primary = solver if solver.method.needs_fallback else None
    falls_back = bool(fallback) and primary is not None
    last, budget, patience = solver, _NO_LIMIT, solver.method.patience
    if falls_back:
        last = fallback_on(fallback_backend)
        budget, patience = solver.budget, max(solver.budget // 3, 10)
    if max_iter is None:
        max_iter = last.method.default_max_iter + (budget if falls_back else 0)
    steps = map(np.int32, (budget, patience, last.method.patience))
    limits: Any = *steps, arguments.step_limit(max_iter)
    accuracy: Any = (
        *arguments.tolerances(dtype, eps_abs, eps_rel),
        arguments.barrier_level(dtype, smoothing),
    )
    options: Any = np.bool_(falls_back), *limits, *accuracy, np.False_
    return Plan(primary, last, *options)


@functools.cache
def fallback_on(backend: str | None) -> Solver:
    """The interior-point method's systems are too ill-conditioned for conjugate gradients."""
    return backends.on(backend, resolve("flexqp" if backend == "cg" else "interior-point"))
