"""The hand-over from the primary solver to the fallback, where the two run as separate calls."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from unrolled_qp.engine.core.plan import Plan, Task
from unrolled_qp.engine.core.reporting import point_of
from unrolled_qp.engine.status.termination import is_undecided
from unrolled_qp.problem.solution import Solution
from unrolled_qp.problem.standard import Scaling
from unrolled_qp.problem.tracing import is_traced

Result = TypeVar("Result", Solution, tuple[Solution, Scaling])


def hand_over(
    task: Task,
    plan: Plan,
    run: Callable[[Task, Plan], Result],
    run_fallback: Callable[[Task, Plan], Result] | None = None,
) -> Result:
    """Runs the primary solver, and then the fallback from where it stopped.

    Outside a trace, the fallback gets only the problems that have no status yet. Inside one it
    gets all, and takes no step on the others. `run_fallback` is `run` unless it is given.
    """
    first = run(task, plan._replace(fallback=None))
    solution = first if isinstance(first, Solution) else first[0]
    rest = task._replace(start=point_of(solution), iterations=solution.iterations)
    run, plan = run_fallback or run, plan._replace(primary=None)
    if is_traced(solution):
        return run(rest, plan)

    has_steps = np.asarray(solution.iterations) < np.asarray(plan.max_iter)
    is_open = is_undecided(np.asarray(solution.status)) & has_steps
    if not is_open.any():
        return first
    if is_open.all():
        return run(rest, plan)

    def merged(whole: Any, part: Any) -> np.ndarray:
        whole = np.array(whole)
        whole[is_open] = part
        return whole

    finished = run(jax.tree.map(lambda leaf: np.asarray(leaf)[is_open], rest), plan)
    return jax.tree.map(merged, first, finished)
