"""The solver that CVXPY calls."""

import contextlib
import time
from typing import Any, NamedTuple

import cvxpy.settings as s
import numpy as np
import scipy.sparse
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS, SOLVER_MAP_QP
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

from unrolled_qp.interop.cache import OPTIONS, WorkspaceCache
from unrolled_qp.interop.common import announce, as_solution, loaded, replaced, warn_of_ignored
from unrolled_qp.interop.cvxpy.bounds import BoundRows
from unrolled_qp.interop.cvxpy.curvature import solve_nearly_convex
from unrolled_qp.problem.arrays import as_array, with_symmetric_pattern
from unrolled_qp.problem.solution import Solution as OwnSolution
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.validation import NotConvexError
from unrolled_qp.solvers.catalogue import SolverLike, builtin_names

_NAME = "UNROLLED_QP"
_STATUSES = {
    Status.SOLVED: s.OPTIMAL,
    Status.INFEASIBLE: s.INFEASIBLE,
    Status.UNBOUNDED: s.UNBOUNDED,
    Status.MAX_ITER: s.USER_LIMIT,
    Status.TIME_LIMIT: s.USER_LIMIT,
    Status.NUMERICAL_ERROR: s.SOLVER_ERROR,
}
_FOR_CVXPY = {"use_quad_obj"}


class Timed(NamedTuple):
    solution: OwnSolution
    seconds: float

    @property
    def status(self) -> Status:
        return Status(int(self.solution.status))


class UnrolledQP(QpSolver):
    """A solver for `cvxpy.Problem.solve`, which computes in float64.

    Args:
        solver: A `Solver`, a built-in name or a path.
        **options: `eps_abs`, `eps_rel`, `max_iter`, `time_limit` and `fallback`. `Problem.solve`
            takes them too.
    """

    def __init__(self, solver: SolverLike = None, **options: Any) -> None:
        if unknown := sorted(options.keys() - OPTIONS):
            raise TypeError(f"UnrolledQP takes {', '.join(OPTIONS)}, not {', '.join(unknown)}.")
        self._solver, self._options = loaded(solver), options
        # Another solver may have been trained on `Parametrised.qp`, whose bounds are rows.
        self._takes_bounds = solver is None or (
            isinstance(solver, str) and solver in builtin_names()
        )

    def __eq__(self, other: object) -> bool:
        """CVXPY compiles the model again, and forgets its warm start, for an unequal solver."""
        if not isinstance(other, UnrolledQP):
            return False
        return other._solver is self._solver and other._options == self._options

    def __hash__(self) -> int:
        return id(self._solver)

    def name(self) -> str:
        return _NAME

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return "% unrolled_qp builds on Oshin et al., Deep FlexQP."

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> Timed:
        warn_of_ignored(solver_opts.keys() - OPTIONS - _FOR_CVXPY, stacklevel=5)
        options = self._options | {name: solver_opts[name] for name in solver_opts.keys() & OPTIONS}
        start, kept = time.perf_counter(), {} if solver_cache is None else solver_cache
        workspaces = kept.setdefault(self.name(), WorkspaceCache(most_workspaces=1))

        def solve(arrays: dict[str, Any], is_warm: bool = warm_start, **own: Any) -> OwnSolution:
            return as_solution(workspaces.solve(arrays, self._solver, bool(is_warm), options | own))

        has_variables = len(data[s.Q]) > 0
        data = data if has_variables else _with_idle_variable(data)
        P = symmetrised(as_array("P", data[s.P], np.dtype(np.float64)))
        arrays = {"P": P, "q": data[s.Q], "A": data[s.A], "b": data[s.B]}
        rows, solution = {"G": data[s.F], "h": data[s.G]}, None
        if self._takes_bounds:
            # As rows, bounds that cross get a certificate, and bad data is named in CVXPY's order.
            with contextlib.suppress(ValueError):
                bounds = BoundRows(**rows)
                solution = bounds.in_rows(solve(arrays | bounds.arrays))
        try:
            solution = solution or solve(arrays | rows)
        except NotConvexError as refusal:
            solution = solve_nearly_convex(arrays | rows, solve, options, refusal)
        if not has_variables:
            solution = _without_variables(solution)
        found = Timed(solution, time.perf_counter() - start)
        if verbose:
            announce(found.status, int(solution.iterations), found.seconds)
        return found

    def invert(self, found: Timed, inverse_data: Any) -> Solution:
        own, status = found.solution, _STATUSES[found.status]
        stats = {s.SOLVE_TIME: found.seconds, s.NUM_ITERS: int(own.iterations), s.EXTRA_STATS: own}
        if status == s.INFEASIBLE:
            certificate = own.certificate
            return failure_solution(
                status, stats, duals_of(certificate.y, certificate.z, inverse_data)
            )
        if status not in s.SOLUTION_PRESENT:
            return failure_solution(status, stats)
        value = float(own.objective + inverse_data[s.OFFSET])
        primal = {inverse_data[self.VAR_ID]: np.array(own.x)}
        return Solution(status, value, primal, duals_of(own.y, own.z, inverse_data), stats)


# CVXPY looks the solver up by its name to reduce a `perspective`. Its default solvers stay.
SOLVER_MAP_QP[_NAME] = UnrolledQP()
INSTALLED_SOLVERS.append(_NAME)


def duals_of(y: Any, z: Any, inverse_data: Any) -> dict[int, Any]:
    """The multipliers by the ids of CVXPY's constraints."""
    constraints = inverse_data[QpSolver.EQ_CONSTR] + inverse_data[QpSolver.NEQ_CONSTR]
    return get_dual_values(np.concatenate([y, z]), extract_dual_value, constraints)


def _with_idle_variable(data: dict[str, Any]) -> dict[str, Any]:
    """CVXPY drops variables that occur only in empty expressions, but a QP needs one.

    The constraints that are left are constant, and may be false.
    """
    columns = {name: np.zeros((data[name].shape[0], 1)) for name in (s.A, s.F)}
    return data | columns | {s.P: scipy.sparse.eye_array(1, format="csc"), s.Q: np.zeros(1)}


def _without_variables(solution: OwnSolution) -> OwnSolution:
    certificate = replaced(solution.certificate, z_box=np.zeros(0), ray=np.zeros(0))
    return replaced(solution, x=np.zeros(0), z_box=np.zeros(0), certificate=certificate)


def symmetrised(P: Any) -> Any:
    """Keeps stored zeros, so that a parameter which passes through zero keeps its workspace."""
    P = with_symmetric_pattern(P)
    return P.with_values((P.values + P.mirrored_values()) / 2)
