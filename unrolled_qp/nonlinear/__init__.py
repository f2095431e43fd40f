"""Nonlinear programs, optimal control and safety filters, by sequential QPs."""

from unrolled_qp.nonlinear import tasks as tasks
