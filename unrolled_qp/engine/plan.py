"""What a solve is given: its task, and the plan of who takes which steps."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, UInt32

from unrolled_qp.engine import arguments, backends
from unrolled_qp.engine.catalogue import resolve
from unrolled_qp.engine.reporting import point_of
from unrolled_qp.engine.solver import Solver
from unrolled_qp.engine.termination import is_undecided
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Solution
from unrolled_qp.problem.standard import Point


class Task(NamedTuple):
    """A problem or a batch, and what has been done about it."""

    qp: QP
    penalty: Float[Array, " m"] | None
    start: Point | None
    iterations: Int32[Array, ""]
    key: UInt32[Array, " 2"] | None  # draws a stochastic solver's weights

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
    smoothing: Float[Array, ""] | None

    @property
    def backend(self) -> str | None:
        return next(solver.backend for solver in (self.leader, self.finisher) if solver is not None)

    @property
    def lead_limit(self) -> Int32[Array, ""]:
        return jnp.minimum(self.budget, self.max_iter)

    def leaves_open(self, solution: Solution) -> Any:
        status, iterations = np.asarray(solution.status), np.asarray(solution.iterations)
        return is_undecided(status) & (iterations < np.asarray(self.max_iter))


def task_for(qp: QP, penalty: Any, warm_start: Any, key: Any) -> Task:
    start = None if warm_start is None else arguments.starting_point(qp, warm_start)
    no_steps: Any = np.zeros(qp.batch_shape, np.int32)
    return Task(qp, arguments.row_penalties(qp, penalty), start, no_steps, key)


def plan_for(
    qp: QP,
    solver: Solver,
    eps_abs: Any,
    eps_rel: Any,
    max_iter: Any,
    fallback: bool,
    smoothing: Any,
) -> Plan:
    solver = backends.on(backends.settled(solver.backend, qp), solver)
    leader = solver if solver.method.needs_fallback else None
    falls_back = bool(fallback) and leader is not None
    finisher, budget, patience = solver, np.iinfo(np.int32).max, solver.method.patience
    if falls_back:
        finisher = fallback_on(backends.direct(solver.backend, qp))
        budget, patience = solver.budget, max(solver.budget // 3, 10)
    if max_iter is None:
        max_iter = finisher.method.default_max_iter + (budget if falls_back else 0)
    limits: Any = np.int32(budget), np.int32(patience), arguments.step_limit(max_iter)
    accuracy: Any = (
        *arguments.tolerances(qp.q.dtype, eps_abs, eps_rel),
        arguments.barrier_level(qp, smoothing),
    )
    options: Any = np.bool_(falls_back), *limits, *accuracy
    return Plan(leader, finisher, *options)


@functools.cache
def fallback_on(backend: str | None) -> Solver:
    """The interior-point method's systems are too stiff for conjugate gradients."""
    return backends.on(backend, resolve("flexqp" if backend == "cg" else "interior-point"))
