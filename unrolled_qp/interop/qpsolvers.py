"""`solve_qp` and `solve_problem` with the arguments and results of the qpsolvers package."""

import functools
import importlib.util
import time
from typing import Any

import numpy as np
import scipy.sparse

from unrolled_qp.engine.workspace import WorkspaceSolution
from unrolled_qp.extras import needs
from unrolled_qp.interop.cache import OPTIONS, WorkspaceCache
from unrolled_qp.interop.common import announce, as_solution, loaded, warn_of_ignored
from unrolled_qp.problem.arrays import as_numbers
from unrolled_qp.problem.shapes import MATRICES
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.validation import CrossedBoundsError
from unrolled_qp.solvers.catalogue import SolverLike, builtin_names

with needs("qpsolvers"):
    import qpsolvers
    from qpsolvers import Problem, Solution

__all__ = ["Problem", "Solution", "register", "solve_problem", "solve_qp"]

_NAME = "unrolled_qp"
_ARRAYS = "P", "q", "G", "h", "A", "b", "lb", "ub"
_COMPRESSED = {
    *(scipy.sparse.csc_matrix, scipy.sparse.csc_array),
    *(scipy.sparse.csr_matrix, scipy.sparse.csr_array),
}
# A dense matrix is passed as a sparse one if it is this large, and at most this share is nonzero.
_LEAST_ENTRIES, _MOST_NONZERO = 8192, 0.2

_WORKSPACES = WorkspaceCache(most_workspaces=16, most_entries=2**22)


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
    found = _solve((P, q, G, h, A, b, lb, ub), _chosen(solver, options), initvals, verbose, options)
    return found.x.copy() if found is not None and found.status is Status.SOLVED else None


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
        initvals: An `x` to start from. Without it the start is cold.
        verbose: Whether to print a line on the outcome.
        **options: `eps_abs`, `eps_rel`, `max_iter`, `time_limit` and `fallback`. Others get a
            warning.

    Returns:
        A `qpsolvers.Solution`. Its `extras` hold the `status`, the `iterations` and the whole
        `solution`, with any certificate.
    """
    return _solution(problem, _chosen(solver, options), initvals, verbose, options)


def register(name: str = _NAME, solver: SolverLike = None) -> None:
    """Makes `qpsolvers.solve_qp(..., solver=name)` run `solver`, as qpbenchmark needs."""
    solvers = qpsolvers.solvers
    if _is_peer(name):
        raise ValueError(f"{name} is the name of a solver in qpsolvers. Choose another.")
    solvers.solve_function[name] = functools.partial(_solve_as_backend, loaded(solver))
    for names in (solvers.available_solvers, solvers.dense_solvers, solvers.sparse_solvers):
        if name not in names:
            names.append(name)


def _solve_as_backend(
    solver: Any, problem: Problem, initvals: Any = None, verbose: bool = False, **options: Any
) -> Solution:
    return _solution(problem, _chosen(solver, options), initvals, verbose, options)


def _chosen(solver: Any, options: dict[str, Any]) -> Any:
    """The loaded solver. It takes out of `options` those that have no meaning here."""
    ignored = options.keys() - OPTIONS
    for name in ignored:
        del options[name]
    if isinstance(solver, str) and solver not in builtin_names():
        if solver == _NAME:
            solver = None
        elif _is_peer(solver):
            solver, ignored = None, {*ignored, f"solver={solver!r}"}
    if ignored:
        warn_of_ignored(ignored, stacklevel=3)
    return loaded(solver)


def _solve(
    given: tuple[Any, ...], solver: Any, initvals: Any, verbose: bool, options: dict[str, Any]
) -> WorkspaceSolution | None:
    """None for bounds that cross, which to the back ends of qpsolvers are an infeasible problem."""
    start = time.perf_counter()
    try:
        named = zip(_ARRAYS, given, strict=True)
        arrays = {name: _converted(name, value) for name, value in named if value is not None}
        found = _WORKSPACES.solve(arrays, solver, initvals, options)
    except CrossedBoundsError:
        if verbose:
            announce(Status.INFEASIBLE, 0, 0)
        return None
    except ValueError as error:
        raise _BadInput(str(error)) from None
    if verbose:
        announce(found.status, found.iterations, time.perf_counter() - start)
    return found


def _solution(
    problem: Problem, solver: Any, initvals: Any, verbose: bool, options: dict[str, Any]
) -> Solution:
    start = time.perf_counter()
    problem.check_constraints()
    given, built = problem.unpack(), time.perf_counter()
    found = _solve(given, solver, initvals, verbose, options)
    if found is None:
        extras: dict[str, Any] = {"status": Status.INFEASIBLE, "iterations": 0, "solution": None}
        return Solution(problem, extras, found=False)

    status, own = found.status, as_solution(found)
    extras = {"status": status, "iterations": found.iterations, "solution": own}
    result = Solution(problem, extras, found=status is Status.SOLVED)
    result.build_time, result.solve_time = built - start, time.perf_counter() - built
    if status not in (Status.INFEASIBLE, Status.UNBOUNDED):
        result.x, result.y, result.z = found.x.copy(), found.y.copy(), found.z.copy()
        has_box = problem.lb is not None or problem.ub is not None
        result.z_box = found.z_box.copy() if has_box else np.empty(0)
        result.obj = found.objective
    return result


def _converted(name: str, value: Any) -> Any:
    """As the cache takes it. Like `Problem`, it adds or drops an axis of length one."""
    if type(value) is not np.ndarray:
        if type(value) in _COMPRESSED or isinstance(value, SparseMatrix):
            return value
        if scipy.sparse.issparse(value):
            return value.tocsr()
        value = np.asarray(as_numbers(name, value))
    if value.ndim != 2:
        return value[None] if name == "P" and value.ndim == 1 else value
    if name not in MATRICES:
        return value.ravel() if 1 in value.shape else value
    return value if value.size < _LEAST_ENTRIES else _sparse_if_that_pays(name, value)


def _sparse_if_that_pays(name: str, matrix: np.ndarray) -> Any:
    """SciPy's own conversion takes ten times as long."""
    is_nonzero = (matrix := as_numbers(name, matrix)) != 0
    if np.count_nonzero(is_nonzero) > _MOST_NONZERO * matrix.size:
        return matrix
    rows, columns = np.divmod(np.flatnonzero(is_nonzero), matrix.shape[1])
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    values = matrix[rows, columns].astype(np.float64, copy=False)
    return scipy.sparse.csr_array((values, columns, starts), matrix.shape)


def _is_peer(name: str) -> bool:
    """Whether qpsolvers has an interface of that name, installed or not."""
    return name.isidentifier() and bool(importlib.util.find_spec(f"qpsolvers.solvers.{name}_"))
