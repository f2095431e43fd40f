"""The commonest calls, for which planning would take longer than a small solve does."""

import functools
from typing import Any

from unrolled_qp.engine import fused
from unrolled_qp.engine.core.clock import Countdown
from unrolled_qp.engine.core.concrete import is_direct
from unrolled_qp.engine.core.plan import Task, allows_active_set, plan_on
from unrolled_qp.engine.fused.tables import tables_if_worth_factoring
from unrolled_qp.kkt.native import library
from unrolled_qp.problem.qp import float_of
from unrolled_qp.problem.solution import Solution
from unrolled_qp.solvers.catalogue import builtin_names, resolve
from unrolled_qp.solvers.fused import is_default

_PLAIN = {type(None), bool, int, float}


def solve(
    task: Task, solver: Any, options: tuple[Any, ...], countdown: Countdown
) -> Solution | None:
    """None unless the solver is built in and fused, and `plan_for`'s options are plain numbers."""
    is_builtin = solver is None or (type(solver) is str and solver in builtin_names())
    if not (is_builtin and _PLAIN.issuperset(map(type, options)) and library.runs_here()):
        return None
    dtype = float_of(task.qp)
    if (direct := _direct_solver(solver, dtype, *options)) is None:
        return None
    tables = tables_if_worth_factoring(direct.analysed_for(task), dtype)
    return None if tables is None else direct.solve(task, countdown, tables)


@functools.lru_cache(maxsize=64, typed=True)
def _direct_solver(name: str | None, dtype: Any, *options: Any) -> fused.DirectSolver | None:
    solver = resolve(name)
    plan, (_, _, max_iter, fallback, _) = plan_on(solver, None, dtype, *options), options
    if allows_active_set(max_iter, fallback):
        plan = plan._replace(tries_active_set=is_default(solver))
    return fused.DirectSolver(plan) if solver.start is None and is_direct(plan) else None
