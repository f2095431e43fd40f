"""Sequential quadratic programming: `sqp`, its iteration, line search and derivative."""

from unrolled_qp.nonlinear.sqp.solve import SQPSolution

__all__ = ["SQPSolution"]
