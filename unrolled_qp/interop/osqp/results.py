"""A solution in OSQP's fields."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from unrolled_qp.definitions.constants import INFINITE_BOUND
from unrolled_qp.engine.workspace import WorkspaceSolution
from unrolled_qp.interop.osqp.codes import INFINITY, SolverStatus
from unrolled_qp.interop.osqp.data import Data
from unrolled_qp.problem.solution import Status

_STATUSES = {
    Status.SOLVED: (SolverStatus.OSQP_SOLVED, "solved"),
    Status.INFEASIBLE: (SolverStatus.OSQP_PRIMAL_INFEASIBLE, "primal infeasible"),
    Status.UNBOUNDED: (SolverStatus.OSQP_DUAL_INFEASIBLE, "dual infeasible"),
    Status.MAX_ITER: (SolverStatus.OSQP_MAX_ITER_REACHED, "maximum iterations reached"),
    Status.TIME_LIMIT: (SolverStatus.OSQP_TIME_LIMIT_REACHED, "run time limit reached"),
    Status.NUMERICAL_ERROR: (SolverStatus.OSQP_UNSOLVED, "unsolved"),
}
_NO_OPTIMUM = {Status.INFEASIBLE: INFINITY, Status.UNBOUNDED: -INFINITY}
_fields_of = vars(SimpleNamespace)["__dict__"].__get__


class Info(SimpleNamespace):
    """The residuals cost more than a small solve, so they are computed when one is first read."""

    __slots__ = ("_pending",)
    _pending: tuple[Data, np.ndarray, np.ndarray] | None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in vars(self):
            raise AttributeError(f"info has no field {name!r}.")
        return vars(self)[name]

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        fields = _fields_of(self)
        if pending := getattr(self, "_pending", None):
            fields.update(_accuracy(*pending) | fields)
            self._pending = None
        return fields

    def __repr__(self) -> str:
        return repr(SimpleNamespace(**vars(self)))

    def __reduce__(self) -> tuple[Any, ...]:
        return SimpleNamespace, (), vars(self)


def results_of(
    data: Data, found: WorkspaceSolution, setup_time: float, update_time: float, solve_time: float
) -> SimpleNamespace:
    """Arrays that have no meaning for the status are NaN."""
    status, x, y = found.status, found.x, found.z
    code, text = _STATUSES[status]
    info = Info(
        status=text,
        status_val=int(code),
        iter=found.iterations,
        obj_val=found.objective,
        setup_time=setup_time,
        update_time=update_time,
        solve_time=solve_time,
        run_time=setup_time + update_time + solve_time,
        # These describe parts of OSQP that did not run.
        status_polish=0,
        polish_time=0.0,
        rho_updates=0,
        rho_estimate=np.nan,
        primdual_int=np.nan,
        rel_kkt_error=np.nan,
    )
    info._pending = data, x, y
    results = SimpleNamespace(
        x=x.copy(), y=y.copy(), prim_inf_cert=_nan_like(y), dual_inf_cert=_nan_like(x), info=info
    )
    if status in _NO_OPTIMUM:
        info.obj_val, info.dual_obj_val, info.duality_gap = _NO_OPTIMUM[status], np.nan, np.nan
        results.x[:] = results.y[:] = np.nan
        results.prim_inf_cert = _normalised(found.certificate.z)
        results.dual_inf_cert = _normalised(found.certificate.ray)
    return results


def _accuracy(data: Data, x: np.ndarray, y: np.ndarray) -> dict[str, float]:
    Px, Ax = data.P.times(x), data.A.times(x)
    bounds = np.where(y > 0, data.u, data.l)
    support = np.where(np.abs(bounds) < INFINITE_BOUND, bounds, 0) @ y
    primal, dual = float(x @ (Px / 2 + data.q)), float(-x @ Px / 2 - support)
    return {
        "dual_obj_val": dual,
        "duality_gap": primal - dual,
        "prim_res": float(np.maximum(data.l - Ax, Ax - data.u).max(initial=0)),
        "dual_res": float(np.abs(Px + data.q + data.A.times(y, transposed=True)).max()),
    }


def _nan_like(vector: np.ndarray) -> np.ndarray:
    """Three times as fast as `np.full_like`."""
    filled = np.empty(len(vector))
    filled.fill(np.nan)
    return filled


def _normalised(certificate: Any) -> np.ndarray:
    return certificate / (np.abs(certificate).max(initial=0) or np.nan)
