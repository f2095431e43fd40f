"""Which of OSQP's settings mean something here."""

import dataclasses
from typing import Any

import numpy as np

from unrolled_qp.engine import arguments
from unrolled_qp.interop.osqp.codes import OSQPException, SolverError

WITHOUT_MEANING = {
    *("rho", "rho_is_vec", "sigma", "alpha", "scaling", "time_limit"),
    *("adaptive_rho", "adaptive_rho_fraction", "adaptive_rho_interval", "adaptive_rho_tolerance"),
    *("eps_prim_inf", "eps_dual_inf", "scaled_termination", "check_termination", "check_dualgap"),
    *("polish", "polishing", "polish_refine_iter", "delta"),
    *("linsys_solver", "solver_type", "device", "allocate_solution", "profiler_level"),
    *("cg_max_iter", "cg_precond", "cg_preconditioner", "cg_tol_fraction", "cg_tol_reduction"),
}


@dataclasses.dataclass(frozen=True)
class Settings:
    """The default tolerances are those of `solve`, which are tighter than OSQP's."""

    eps_abs: float = 1e-6
    eps_rel: float = 1e-9
    max_iter: int = 4000
    fallback: bool = True
    warm_starting: bool = True
    verbose: bool = False

    def __post_init__(self) -> None:
        try:
            arguments.tolerances(np.dtype(np.float64), self.eps_abs, self.eps_rel)
            arguments.step_limit(self.max_iter)
            if self.eps_abs == self.eps_rel == 0:
                raise ValueError("eps_abs and eps_rel are both zero. Make one positive.")
        except ValueError as error:
            raise OSQPException(SolverError.OSQP_SETTINGS_VALIDATION_ERROR, str(error)) from None

    def updated(self, given: dict[str, Any]) -> "Settings":
        changes = {name: value for name, value in given.items() if name not in WITHOUT_MEANING}
        if "warm_start" in changes:  # its name before version 1
            changes["warm_starting"] = changes.pop("warm_start")
        if unknown := sorted(changes.keys() - vars(self).keys()):
            raise ValueError(f"Unrecognized settings {unknown}. Those used are {[*vars(self)]}.")
        return dataclasses.replace(self, **changes)
