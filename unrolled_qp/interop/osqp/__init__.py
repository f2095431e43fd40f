"""The interface of the osqp package: `from unrolled_qp.interop import osqp`."""

from unrolled_qp.interop.osqp.codes import OSQPException, SolverError, SolverStatus, constant
from unrolled_qp.interop.osqp.workspace import OSQP

__all__ = ["OSQP", "OSQPException", "SolverError", "SolverStatus", "constant"]
