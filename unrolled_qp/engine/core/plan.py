"""What a solve is given: its task, and the plan of which solver takes which steps."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, UInt32

from unrolled_qp.engine import arguments
from unrolled_qp.engine.core import backends
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.standard import Point
from unrolled_qp.solvers.catalogue import resolve
from unrolled_qp.solvers.solver import Solver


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


def plan_for(
    qp: QP,
    solver: Solver,
    eps_abs: Any,
    eps_rel: Any,
    max_iter: Any,
    fallback: bool,
    smoothing: Any,
) -> Plan:
    solver = backends.on(backends.resolved(solver.backend, qp), solver)
    primary = solver if solver.method.needs_fallback else None
    falls_back = bool(fallback) and primary is not None
    last, budget, patience = solver, np.iinfo(np.int32).max, solver.method.patience
    if falls_back:
        last = fallback_on(backends.direct(solver.backend, qp))
        budget, patience = solver.budget, max(solver.budget // 3, 10)
    if max_iter is None:
        max_iter = last.method.default_max_iter + (budget if falls_back else 0)
    steps = map(np.int32, (budget, patience, last.method.patience))
    limits: Any = *steps, arguments.step_limit(max_iter)
    accuracy: Any = (
        *arguments.tolerances(qp.q.dtype, eps_abs, eps_rel),
        arguments.barrier_level(qp, smoothing),
    )
    options: Any = np.bool_(falls_back), *limits, *accuracy
    return Plan(primary, last, *options)


@functools.cache
def fallback_on(backend: str | None) -> Solver:
    """The interior-point method's systems are too ill-conditioned for conjugate gradients."""
    return backends.on(backend, resolve("flexqp" if backend == "cg" else "interior-point"))
