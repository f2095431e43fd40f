"""What solves cost in the kernel. It is counted and not timed, so that training repeats exactly."""

from typing import Any, NamedTuple

import numpy as np

from unrolled_qp.engine.core.clock import Countdown
from unrolled_qp.engine.core.plan import plan_for, task_for
from unrolled_qp.engine.fused.direct import DirectSolver, Trace
from unrolled_qp.engine.fused.tables import Analysed, tables_of
from unrolled_qp.kkt.native import library
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.problem.shapes import MATRICES
from unrolled_qp.problem.shared import is_shared
from unrolled_qp.problem.solution import Solution
from unrolled_qp.solvers.predictor import stored_values
from unrolled_qp.solvers.solver import Solver

# In steps of FlexQP.
BEFORE_AND_AFTER = 3  # the checks, the scaling and the test of the gradient
_OTHER_STEP = 2.5  # one of polishing or of the interior-point method
# The times of a unit of work, as fitted to generated families and real sequences with AVX2.
_IN_LANES, _BY_ACTIVE_SET = 0.6, 1.3
_ACTIVE_SET_STEP = 2000  # its work beyond what the kernel counts
_VARYING_ENTRY = 12  # of checking and equilibrating a matrix that the lanes do not share


class Run(NamedTuple):
    solutions: Solution
    trace: Trace

    @property
    def flexqp_steps(self) -> np.ndarray:
        return np.count_nonzero(~np.isnan(self.trace.errors), axis=1)

    @property
    def steps_in_lanes(self) -> np.ndarray:
        """Weighted by their cost."""
        others = self.solutions.iterations - self.trace.attempts["steps"][:, 0] - self.flexqp_steps
        return self.flexqp_steps + _OTHER_STEP * np.asarray(others)


def run(
    solver: Solver,
    group: Examples,
    eps_abs: float | None,
    depth: int | None = None,
    weights: dict[str, Any] | None = None,
) -> Run:
    """The whole solve, or the first `depth` steps of the primary solver and of polishing."""
    task = task_for(group.problems, group.penalty, group.start, None)
    plan = plan_for(task, solver, eps_abs, None, depth, True, 0.0)
    if depth:  # the fallback would only take time
        plan = plan._replace(fallback_patience=np.int32(0))  # type: ignore[arg-type]
    trace = Trace.blank(len(group.problems), depth or solver.budget)
    with Countdown(np.inf) as countdown:
        return Run(DirectSolver(plan).solve(task, countdown, weights=weights, trace=trace), trace)


def step_work(group: Examples) -> float:
    """Of one step of FlexQP, in indexed multiply-adds. A core does about two in a nanosecond."""
    analysed = Analysed.of(group.problems, group.penalty is not None, has_primary=True)
    return library.binding().step_work(tables_of(analysed))


def total_work(solver: Solver, groups: list[Examples], eps_abs: float | None) -> float:
    total = 0.0
    for group in groups:
        found = run(solver, group, eps_abs)
        attempts = found.trace.attempts[:, 0]
        matrices = (stored_values(group.problems, name) for name in MATRICES)
        setting_up = _VARYING_ENTRY * sum(m.shape[-1] for m in matrices if not is_shared(m))
        in_lanes = setting_up + step_work(group) * (BEFORE_AND_AFTER + found.steps_in_lanes)
        total += _IN_LANES * np.sum(in_lanes, where=attempts["is_solved"] == 0)
        total += _BY_ACTIVE_SET * np.sum(attempts["work"] + _ACTIVE_SET_STEP * attempts["steps"])
    return float(total)
