"""The interface of the osqp package: `from unrolled_qp.interop import osqp`."""

from unrolled_qp.interop.osqp.codes import (
    OSQPException,
    SolverError,
    SolverStatus,
    algebra_available,
    algebras_available,
    constant,
    default_algebra,
)
from unrolled_qp.interop.osqp.workspace import OSQP

__version__ = "1.1.0"  # of the interface, by which programs choose the names of settings

__all__ = [
    "OSQP",
    "OSQPException",
    "SolverError",
    "SolverStatus",
    "algebra_available",
    "algebras_available",
    "constant",
    "default_algebra",
]
