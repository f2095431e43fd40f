"""`evaluate`: comparing solvers on a batch, in tables and plots."""

from unrolled_qp.learn.evaluation.results import Evaluation, Result

__all__ = ["Evaluation", "Result"]
