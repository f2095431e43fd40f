"""OSQP's settings, of which only some mean something here."""

import dataclasses
from typing import Any

import numpy as np

from unrolled_qp.engine import arguments
from unrolled_qp.interop.osqp.codes import LinearSolver, OSQPException, Preconditioner, SolverError

USED = "eps_abs", "eps_rel", "max_iter", "time_limit", "fallback", "warm_starting", "verbose"

_NO_TIME_LIMIT = 1e10
_OLD_NAMES = {"warm_start": "warm_starting", "polish": "polishing"}  # before version 1


@dataclasses.dataclass(frozen=True)
class Settings:
    """The defaults are OSQP's, but for `verbose` and the tolerances, which are those of `solve`."""

    eps_abs: float = 1e-6
    eps_rel: float = 1e-9
    max_iter: int = 4000
    fallback: bool = True
    warm_starting: bool = True
    verbose: bool = False
    time_limit: float = _NO_TIME_LIMIT

    # The rest are only kept, for programs that read them.
    rho: float = 0.1
    rho_is_vec: bool = True
    sigma: float = 1e-6
    alpha: float = 1.6
    scaling: int = 10
    adaptive_rho: int = 1
    adaptive_rho_fraction: float = 0.4
    adaptive_rho_interval: int = 50
    adaptive_rho_tolerance: float = 5.0
    eps_prim_inf: float = 1e-4
    eps_dual_inf: float = 1e-4
    scaled_termination: bool = False
    check_termination: int = 25
    check_dualgap: bool = True
    polishing: bool = False
    polish_refine_iter: int = 3
    delta: float = 1e-6
    linsys_solver: Any = LinearSolver.OSQP_DIRECT_SOLVER
    device: int = 0
    allocate_solution: bool = True
    profiler_level: int = 0
    cg_max_iter: int = 20
    cg_precond: Any = Preconditioner.OSQP_DIAGONAL_PRECONDITIONER
    cg_tol_fraction: float = 0.15
    cg_tol_reduction: int = 10

    def __post_init__(self) -> None:
        try:
            arguments.tolerances(np.dtype(np.float64), self.eps_abs, self.eps_rel)
            arguments.step_limit(self.max_iter)
            arguments.seconds_allowed(self.time_limit)
            if self.eps_abs == self.eps_rel == 0:
                raise ValueError("eps_abs and eps_rel are both zero. Make one positive.")
        except ValueError as error:
            raise OSQPException(SolverError.OSQP_SETTINGS_VALIDATION_ERROR, str(error)) from None

    def updated(self, given: dict[str, Any]) -> "Settings":
        changes = {_OLD_NAMES.get(name, name): value for name, value in given.items()}
        if "solver_type" in changes:
            is_direct = changes.pop("solver_type") == "direct"
            changes["linsys_solver"] = LinearSolver(1 if is_direct else 2)
        if "cg_preconditioner" in changes:
            changes["cg_precond"] = Preconditioner(changes.pop("cg_preconditioner") == "diagonal")
        if unknown := sorted(changes.keys() - vars(self).keys()):
            raise ValueError(f"Unrecognized settings {unknown}. Those used are {[*USED]}.")
        return dataclasses.replace(self, **changes)

    def for_workspace(self) -> dict[str, Any]:
        """Before version 1, a `time_limit` of zero was no limit."""
        options = {name: getattr(self, name) for name in ("eps_abs", "eps_rel", "max_iter")}
        seconds = self.time_limit if 0 < (self.time_limit or 0) < _NO_TIME_LIMIT else None
        return options | {"fallback": self.fallback, "time_limit": seconds}


def without_meaning(given: dict[str, Any]) -> list[str]:
    return [name for name in given if _OLD_NAMES.get(name, name) not in USED]
