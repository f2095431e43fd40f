"""Iterative methods, each a pure step for one problem.

Before each step, a policy gives the method's `Parameters`, such as `FlexQP.Parameters(...)`.
"""

from unrolled_qp.methods.admm import ADMM
from unrolled_qp.methods.flexqp import FlexQP
from unrolled_qp.methods.interior_point import InteriorPoint
from unrolled_qp.methods.irwa import IRWA
from unrolled_qp.methods.osqp import OSQP
from unrolled_qp.methods.regularised import RegularisedInteriorPoint

__all__ = ["ADMM", "IRWA", "OSQP", "FlexQP", "InteriorPoint", "RegularisedInteriorPoint"]
