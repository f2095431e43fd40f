"""Sequential quadratic programming: its iteration, line search, termination and derivative."""

from unrolled_qp.nonlinear.sqp.solve import SQPSolution

__all__ = ["SQPSolution"]
