"""The float64 solves that training needs beside its updates, which the host's kernel does best.

An accelerator would first have to compile them, and may have slow float64 or none.
"""

from typing import Any

import numpy as np

from unrolled_qp.engine.batch import REFERENCE_ACCURACY, solve_batch
from unrolled_qp.engine.batching.sharding import sharding_of
from unrolled_qp.engine.core.backends import is_large, resolved
from unrolled_qp.engine.core.clock import Countdown
from unrolled_qp.engine.core.plan import plan_for, task_for
from unrolled_qp.engine.fused import DirectSolver
from unrolled_qp.kkt.native import library
from unrolled_qp.problem.qp import QP, on_host
from unrolled_qp.problem.solution import Solution
from unrolled_qp.solvers.catalogue import SolverLike, resolve
from unrolled_qp.solvers.fused import fused_solver
from unrolled_qp.solvers.solver import Solver


def solve_on_host(
    batch: QP,
    solver: SolverLike,
    *,
    eps_abs: float | None = None,
    eps_rel: float | None = None,
    max_iter: int | None = None,
    penalty: Any = None,
    warm_start: Any = None,
) -> Solution:
    """`solve_batch` without a fallback, in the kernel if that can run it, whatever JAX's device."""
    solver = resolve(solver)
    if runs_in_kernel(solver, batch):
        task = task_for(batch, penalty, warm_start, None)
        with Countdown(np.inf) as countdown:
            plan = plan_for(task, solver, eps_abs, eps_rel, max_iter, False, 0.0)
            return DirectSolver(plan).solve(task, countdown)
    limits = {"eps_abs": eps_abs, "eps_rel": eps_rel, "max_iter": max_iter}
    given: Any = limits | {"penalty": penalty, "warm_start": warm_start}
    return solve_batch(batch, solver, fallback=False, **given)


def reference_solutions(batch: QP, penalty: Any) -> Solution:
    """Those of `engine.batch.reference_solutions`."""
    return solve_on_host(
        batch, "interior-point", eps_abs=REFERENCE_ACCURACY, eps_rel=1e-13, penalty=penalty
    )


def runs_in_kernel(solver: Solver, batch: QP) -> bool:
    """Processes share a sharded batch, and a large problem's back end depends on the device."""
    if not library.is_available() or fused_solver(solver) is None or sharding_of(on_host(batch)):
        return False
    return (library.runs_here() or not is_large(batch)) and resolved(None, batch) is None
