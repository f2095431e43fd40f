"""`solve_qp` and `solve_problem` with the arguments and results of the qpsolvers package."""

import functools
import importlib.util
import time
from typing import Any

import numpy as np

from unrolled_qp.extras import needs
from unrolled_qp.interop.eager import OPTIONS, in_float64, solve_now, warn_of_ignored
from unrolled_qp.problem.arrays import as_array
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Status
from unrolled_qp.solvers.catalogue import SolverLike, builtin_names, resolve

with needs("qpsolvers"):
    import qpsolvers
    from qpsolvers import Problem, Solution

__all__ = ["Problem", "Solution", "register", "solve_problem", "solve_qp"]

_NAME = "unrolled_qp"


class _BadInput(qpsolvers.ProblemError, ValueError):
    """Callers of either package can catch it."""


def solve_qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    solver: SolverLike = None,
    initvals: Any = None,
    verbose: bool = False,
    **options: Any,
) -> np.ndarray | None:
    """The minimiser of `x'Px/2 + q'x` with `Gx <= h`, `Ax = b` and `lb <= x <= ub`, or None.

    The other arguments are those of `solve_problem`.
    """
    solution = _solve(Problem(P, q, G, h, A, b, lb, ub), solver, initvals, verbose, options)
    return solution.x if solution.found else None


def solve_problem(
    problem: Problem,
    solver: SolverLike = None,
    initvals: Any = None,
    verbose: bool = False,
    **options: Any,
) -> Solution:
    """Solves a `qpsolvers.Problem` in float64.

    Args:
        problem: The problem.
        solver: A `Solver`, a built-in name or a path. A peer's name is ignored with a warning.
        initvals: An `x` to start from.
        verbose: Whether to print a line on the outcome.
        **options: `eps_abs`, `eps_rel`, `max_iter` and `fallback`. Others get a warning.

    Returns:
        A `qpsolvers.Solution`. Its `extras` hold the `status`, the `iterations` and the whole
        `solution`, with any certificate.
    """
    return _solve(problem, solver, initvals, verbose, options)


def register(name: str = _NAME, solver: SolverLike = None) -> None:
    """Makes `qpsolvers.solve_qp(..., solver=name)` run `solver`, as qpbenchmark needs."""
    solvers = qpsolvers.solvers
    if _is_peer(name):
        raise ValueError(f"{name} is the name of a solver in qpsolvers. Choose another.")
    solvers.solve_function[name] = functools.partial(_solve_as_backend, resolve(solver))
    for names in (solvers.available_solvers, solvers.dense_solvers, solvers.sparse_solvers):
        if name not in names:
            names.append(name)


def _solve_as_backend(
    solver: SolverLike, problem: Problem, initvals: Any = None, verbose: bool = False, **rest: Any
) -> Solution:
    return _solve(problem, solver, initvals, verbose, rest)


@in_float64
def _solve(
    problem: Problem, solver: SolverLike, initvals: Any, verbose: bool, options: dict[str, Any]
) -> Solution:
    start, ignored = time.perf_counter(), options.keys() - OPTIONS
    if isinstance(solver, str) and solver not in builtin_names() and _is_peer(solver):
        solver, ignored = None, {*ignored, f"solver={solver!r}"}
    warn_of_ignored(ignored, stacklevel=4)
    chosen = resolve(None if isinstance(solver, str) and solver == _NAME else solver)
    problem.check_constraints()
    try:
        P, q, *constraints = problem.unpack()
        qp = QP(P, as_array("q", q, np.dtype(np.float64)), *constraints)  # promotes all to float64
        built = time.perf_counter()
        known = {name: options[name] for name in options.keys() & OPTIONS}
        found = solve_now(qp, chosen, verbose, warm_start=initvals, **known)
    except ValueError as error:
        raise _BadInput(str(error)) from None

    own, result = found.solution, Solution(problem)
    result.found = found.status == Status.SOLVED
    result.extras = {"status": found.status, "iterations": int(own.iterations), "solution": own}
    result.build_time, result.solve_time = built - start, found.seconds
    if found.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
        result.x, result.y, result.z = np.array(own.x), np.array(own.y), np.array(own.z)
        has_box = problem.lb is not None or problem.ub is not None
        result.z_box = np.array(own.z_box) if has_box else np.empty(0)
        result.obj = float(own.objective)
    return result


def _is_peer(name: str) -> bool:
    """Whether qpsolvers has an interface of that name, installed or not."""
    return name.isidentifier() and bool(importlib.util.find_spec(f"qpsolvers.solvers.{name}_"))
