"""Running a plan outside a trace: straight in the kernel if it can, and else as a kept program."""

from collections.abc import Callable

import jax

from unrolled_qp.engine import fused
from unrolled_qp.engine.batching import programs
from unrolled_qp.engine.core.clock import Countdown
from unrolled_qp.engine.core.execution import is_fused
from unrolled_qp.engine.core.plan import Plan, Task
from unrolled_qp.kkt.native import library
from unrolled_qp.problem.solution import Solution
from unrolled_qp.solvers.start import is_own


def is_direct(plan: Plan) -> bool:
    """Whether nothing has to be compiled. With smoothing, JAX finds `reliable_gradient`."""
    is_whole = plan.fallback is not None and plan.smoothing is None
    has_own_start = any(solver and is_own(solver.start) for solver in plan[:2])
    return is_whole and not has_own_start and is_fused(plan) and library.runs_here()


def run(
    function: Callable[[Task, Plan], Solution], countdown: Countdown, task: Task, plan: Plan
) -> Solution:
    """`function` runs the plan in JAX. The kernel's own answer is in NumPy."""
    if is_direct(plan):
        return fused.DirectSolver(plan).solve(task, countdown)

    def timed() -> Plan:
        return plan._replace(time_limit=countdown.for_program(task.qp.q.dtype))

    if plan.time_limit is not None:
        with countdown.paused():
            programs.compile_ahead(function, task, timed())
    try:
        return jax.block_until_ready(programs.call(function, task, timed()))
    except Exception as error:
        if "KeyboardInterrupt" in str(error):  # JAX wraps what a callback to the clock raises
            raise KeyboardInterrupt from None
        raise
