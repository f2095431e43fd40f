"""Training, tuning, certifying and comparing solvers on a set of problems."""

from unrolled_qp.learn import losses

__all__ = ["losses"]
