"""CVXPY models: solved by `problem.solve(solver=UnrolledQP())`, or as functions in JAX."""

from unrolled_qp.extras import needs

with needs("cvxpy"):
    import cvxpy  # noqa: F401

from unrolled_qp.interop.cvxpy.backend import UnrolledQP
from unrolled_qp.interop.cvxpy.parametrised import Parametrised

__all__ = ["Parametrised", "UnrolledQP"]
