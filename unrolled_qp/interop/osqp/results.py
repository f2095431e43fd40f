"""A solution in OSQP's fields."""

from types import SimpleNamespace

import numpy as np

from unrolled_qp.definitions.constants import INFINITE_BOUND
from unrolled_qp.interop.osqp.codes import INFINITY, SolverStatus
from unrolled_qp.interop.osqp.data import Data
from unrolled_qp.interop.osqp.program import Found
from unrolled_qp.problem.solution import Status

_STATUSES = {
    Status.SOLVED: (SolverStatus.OSQP_SOLVED, "solved"),
    Status.INFEASIBLE: (SolverStatus.OSQP_PRIMAL_INFEASIBLE, "primal infeasible"),
    Status.UNBOUNDED: (SolverStatus.OSQP_DUAL_INFEASIBLE, "dual infeasible"),
    Status.MAX_ITER: (SolverStatus.OSQP_MAX_ITER_REACHED, "maximum iterations reached"),
    Status.NUMERICAL_ERROR: (SolverStatus.OSQP_UNSOLVED, "unsolved"),
}
_NO_OPTIMUM = {Status.INFEASIBLE: INFINITY, Status.UNBOUNDED: -INFINITY}


def results_of(data: Data, found: Found, **times: float) -> SimpleNamespace:
    """Arrays that have no meaning for the status are NaN."""
    x, y, status = found.x.copy(), found.y.copy(), found.status
    code, text = _STATUSES[status]
    info = SimpleNamespace(
        status=text,
        status_val=int(code),
        iter=found.iterations,
        **_accuracy(data, x, y),
        **times,
        run_time=sum(times.values()),
        # These describe parts of OSQP that did not run.
        status_polish=0,
        polish_time=0.0,
        rho_updates=0,
        rho_estimate=np.nan,
        primdual_int=np.nan,
        rel_kkt_error=np.nan,
    )
    if status in _NO_OPTIMUM:
        info.obj_val, info.dual_obj_val, info.duality_gap = _NO_OPTIMUM[status], np.nan, np.nan
        x[:] = y[:] = np.nan
    return SimpleNamespace(
        x=x,
        y=y,
        prim_inf_cert=_normalised(found.farkas),
        dual_inf_cert=_normalised(found.ray),
        info=info,
    )


def _accuracy(data: Data, x: np.ndarray, y: np.ndarray) -> dict[str, float]:
    Px, Ax = data.P.times(x), data.A.times(x)
    bounds = np.where(y > 0, data.u, data.l)
    support = np.where(np.abs(bounds) < INFINITE_BOUND, bounds, 0) @ y
    primal, dual = float(x @ (Px / 2 + data.q)), float(-x @ Px / 2 - support)
    return {
        "obj_val": primal,
        "dual_obj_val": dual,
        "duality_gap": primal - dual,
        "prim_res": float(np.maximum(data.l - Ax, Ax - data.u).max(initial=0)),
        "dual_res": float(np.abs(Px + data.q + data.A.times(y, transposed=True)).max()),
    }


def _normalised(certificate: np.ndarray) -> np.ndarray:
    return certificate / (np.abs(certificate).max(initial=0) or np.nan)
