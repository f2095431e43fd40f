"""The class that holds a problem between calls."""

import re
import time
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from unrolled_qp.engine.workspace import Workspace, WorkspaceSolution
from unrolled_qp.interop.common import announce, loaded, next_key, warn_of_ignored
from unrolled_qp.interop.osqp import codes
from unrolled_qp.interop.osqp.adjoint import Gradients, as_csc
from unrolled_qp.interop.osqp.codes import Capability, OSQPException, SolverError
from unrolled_qp.interop.osqp.data import Data, vector
from unrolled_qp.interop.osqp.results import results_of
from unrolled_qp.interop.osqp.settings import Settings, without_meaning
from unrolled_qp.problem.arrays import default_float
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Start, Status
from unrolled_qp.problem.stacking import stack
from unrolled_qp.problem.standard import Point
from unrolled_qp.problem.validation import NotConvexError
from unrolled_qp.solvers.catalogue import SolverLike

_OSQP_NAMES = {"G": "A", "h_lower": "l", "h": "u"}
_PROGRESS = Status.SOLVED, Status.MAX_ITER, Status.TIME_LIMIT
_MOST_PENDING = 2**14  # entries of a changed matrix that a result may keep alive


class Recording(NamedTuple):
    """Problems and the points from which they were solved, as `train` takes them.

    Both are batches, or lists if the problems differ in size.
    """

    problems: QP | list[QP]
    warm_start: Point | list[Point]


class OSQP:
    """Minimises `x'Px/2 + q'x` subject to `l <= Ax <= u`, in float64, with OSQP's methods.

    Args:
        solver: A `Solver`, a built-in name or a path.
        record: Whether to keep each problem that is solved, for `recorded`.
        algebra: Any but "builtin" is ignored, with a warning.
    """

    algebra = codes.default_algebra()
    capabilities = int(
        Capability.OSQP_CAPABILITY_DIRECT_SOLVER
        | Capability.OSQP_CAPABILITY_UPDATE_MATRICES
        | Capability.OSQP_CAPABILITY_DERIVATIVES
    )
    constant = staticmethod(codes.constant)
    # Both belong to the data as it is, so a change of the data drops them.
    _solution: WorkspaceSolution | None = None
    _gradients: Gradients | None = None

    def __init__(
        self, *, solver: SolverLike = None, record: bool = False, algebra: str | None = None
    ) -> None:
        warn_of_ignored([] if algebra in (None, self.algebra) else ["algebra"], stacklevel=2)
        self.settings = Settings()
        self.n: int | None = None
        self.m: int | None = None
        self._solver = loaded(solver)
        self._data: Data | None = None
        self._recorded: list[tuple[Data, np.ndarray, np.ndarray]] | None = [] if record else None

    def __str__(self) -> str:
        if self._data is None:
            return f"Uninitialized OSQP with algebra={self.algebra}"
        return f"OSQP with algebra={self.algebra} ({self.solver_type})"

    @property
    def solver_type(self) -> str:
        """Either "direct" or "indirect", as it was set. It has no effect."""
        is_direct = int(self.settings.linsys_solver) == codes.LinearSolver.OSQP_DIRECT_SOLVER
        return "direct" if is_direct else "indirect"

    @property
    def cg_preconditioner(self) -> str | None:
        """Either "diagonal" or None, as it was set. It has no effect."""
        return "diagonal" if int(self.settings.cg_precond) else None

    def has_capability(self, capability: str) -> bool:
        """True for the direct solver, updates of the matrices, and derivatives."""
        if capability not in Capability.__members__:
            raise RuntimeError(f"Unrecognized capability {capability}")
        return bool(self.capabilities & Capability[capability])

    def setup(
        self,
        P: Any = None,
        q: Any = None,
        A: Any = None,
        l: Any = None,
        u: Any = None,
        **settings: Any,
    ) -> None:
        """Checks a problem and prepares its solves. Only the upper triangle of `P` is read.

        The settings that are used are `eps_abs`, `eps_rel`, `max_iter`, `time_limit`, `fallback`,
        `warm_starting` and `verbose`. OSQP's others are named in a warning.
        """
        start, chosen = time.perf_counter(), Settings().updated(settings)
        warn_of_ignored(without_meaning(settings), stacklevel=2)
        try:
            data = Data.of(P, q, A, l, u)
            self._workspace = Workspace(data.arrays(), self._solver, **chosen.for_workspace())
        except ValueError as error:
            raise _in_osqps_terms(error) from None
        self._data, self.settings = data, chosen
        self._solution = self._gradients = None
        self.n, self.m = len(data.q), len(data.l)
        self._start: Start | WorkspaceSolution = _origin(data)
        self._is_start_given = self._has_large_update = False
        self._setup_time, self._update_time = time.perf_counter() - start, 0.0

    def update(
        self,
        *,
        q: Any = None,
        l: Any = None,
        u: Any = None,
        Px: Any = None,
        Px_idx: Any = None,
        Ax: Any = None,
        Ax_idx: Any = None,
    ) -> None:
        """Changes some data. A bad update raises, and changes nothing.

        `Px` and `Ax` list the stored entries of the upper triangle of `P`, and of `A`, column
        by column: all of them, or those at `Px_idx` and `Ax_idx`.
        """
        start, data = time.perf_counter(), self._set_up()
        try:
            data, changes = data.updated(q, l, u, Px, Px_idx, Ax, Ax_idx)
            self._workspace.update(**changes)
        except ValueError as error:
            raise _in_osqps_terms(error) from None
        self._data, self._solution, self._gradients = data, None, None
        if Px is not None or Ax is not None:
            self._has_large_update = len(data.P.values) + len(data.A.values) > _MOST_PENDING
        self._update_time += time.perf_counter() - start

    def update_settings(self, **settings: Any) -> None:
        """Changes some of the settings that `setup` takes."""
        self.settings = self.settings.updated(settings)
        if self._data is not None:
            for name, value in self.settings.for_workspace().items():
                setattr(self._workspace, name, value)
        warn_of_ignored(without_meaning(settings), stacklevel=2)

    def warm_start(self, x: Any = None, y: Any = None) -> None:
        """Sets where the next solve starts, and turns `warm_starting` on. Zeros mean cold."""
        data = self._set_up()
        try:
            x = self._start.x if x is None else vector("x", x, len(data.q))
            y = self._start.z if y is None else vector("y", y, len(data.l))
        except ValueError as error:
            raise _in_osqps_terms(error) from None
        self._start, self._is_start_given = Start(x, z=y), True
        if not self.settings.warm_starting:
            self.update_settings(warm_starting=True)

    def solve(self, raise_error: bool | None = None) -> SimpleNamespace:
        """Returns `x`, `y`, `prim_inf_cert`, `dual_inf_cert` and `info`.

        With `raise_error`, any status but "solved" raises an `OSQPException`.
        """
        start, data, is_warm = time.perf_counter(), self._set_up(), self.settings.warm_starting
        warm_start: Start | WorkspaceSolution | bool = bool(is_warm)
        if is_warm and self._is_start_given:
            warm_start = False if _is_origin(self._start) else self._start
        found = self._workspace.solve(warm_start=warm_start, key=next_key(self._solver))
        seconds, status = time.perf_counter() - start, found.status
        if self.settings.verbose:
            announce(status, found.iterations, seconds)
        if self._recorded is not None:
            point = self._start if is_warm else _origin(data)
            self._recorded.append((data, point.x.copy(), point.z.copy()))
        results = results_of(data, found, self._setup_time, self._update_time, seconds)
        if self._has_large_update:
            vars(results.info)  # which computes the residuals, and lets go of the data
        self._solution, self._gradients = found, None
        self._start = found if status in _PROGRESS else _origin(data)
        self._is_start_given = self._has_large_update = False
        self._setup_time = self._update_time = 0.0
        if raise_error and status is not Status.SOLVED:
            raise OSQPException(results.info.status_val, f"The status is: {results.info.status}.")
        return results

    def adjoint_derivative_compute(self, dx: Any = None, dy: Any = None) -> None:
        """Differentiates a loss, given its gradients with respect to the last `x` and `y`.

        It runs in JAX, which compiles once for each size and sparsity pattern.
        """
        data, solution, self._gradients = self._set_up(), self._solution, None
        if solution is None:
            raise ValueError("The problem has not been solved since it changed. Call solve first.")
        if solution.status is not Status.SOLVED:
            raise ValueError(f"There is no derivative, as the status is {solution.status.name}.")
        dx = np.zeros_like(data.q) if dx is None else vector("dx", dx, len(data.q))
        dy = np.zeros_like(data.l) if dy is None else vector("dy", dy, len(data.l))
        self._gradients = Gradients.of(data, solution, dx, dy, self.settings)

    def adjoint_derivative_get_mat(
        self, as_dense: bool = True, dP_as_triu: bool = True
    ) -> tuple[Any, Any]:
        """The gradients for the stored entries of `P` and `A`, as arrays or CSC matrices."""
        gradients = self._differentiated()
        dP, dA = as_csc(gradients.P, only_upper_half=dP_as_triu), as_csc(gradients.A)
        return (dP.toarray(), dA.toarray()) if as_dense else (dP, dA)

    def adjoint_derivative_get_vec(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradients for `q`, `l` and `u`."""
        gradients = self._differentiated()
        return gradients.q.copy(), gradients.l.copy(), gradients.u.copy()

    def recorded(self) -> Recording:
        """Every problem that `solve` was called on, in JAX's current precision."""
        if not self._recorded:
            raise ValueError("Nothing is recorded. Make it with OSQP(record=True), and solve.")
        problems = [QP(**data.arrays()) for data, _, _ in self._recorded]
        points: Any = [(x, y, np.zeros_like(x)) for _, x, y in self._recorded]
        starts = [Point(*(array.astype(default_float()) for array in each)) for each in points]
        if len({qp.G.shape for qp in problems}) > 1:
            return Recording(problems, starts)
        return Recording(stack(problems), jax.tree.map(lambda *each: np.stack(each), *starts))

    def _set_up(self) -> Data:
        if self._data is None:
            raise OSQPException(SolverError.OSQP_WORKSPACE_NOT_INIT_ERROR, "Call setup first.")
        return self._data

    def _differentiated(self) -> Gradients:
        if self._gradients is None:
            raise ValueError("Call solve, and then adjoint_derivative_compute, first.")
        return self._gradients


def _origin(data: Data) -> Start:
    return Start(np.zeros(len(data.q)), z=np.zeros(len(data.l)))


def _is_origin(start: Start | WorkspaceSolution) -> bool:
    return not (np.count_nonzero(start.x) or np.count_nonzero(start.z))


def _in_osqps_terms(error: ValueError) -> OSQPException:
    message = re.sub(r"\b(G|h_lower|h)\b", lambda match: _OSQP_NAMES[match[1]], str(error))
    if isinstance(error, NotConvexError):
        return OSQPException(SolverError.OSQP_NONCVX_ERROR, message)
    return OSQPException(SolverError.OSQP_DATA_VALIDATION_ERROR, message)
