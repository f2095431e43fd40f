"""`evaluate`: comparing solvers by our termination test or OSQP's, in tables and plots."""

from unrolled_qp.learn.evaluation.results import Evaluation, Result

__all__ = ["Evaluation", "Result"]
