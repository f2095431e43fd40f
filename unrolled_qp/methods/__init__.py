"""Iterative methods, each a pure step for one problem.

Before each step, a policy gives the method's `Parameters`, such as `FlexQP.Parameters(...)`.
"""

from unrolled_qp.methods.admm import ADMM
from unrolled_qp.methods.base import Method
from unrolled_qp.methods.flexqp import FlexQP
from unrolled_qp.methods.interior_point import InteriorPoint
from unrolled_qp.methods.irwa import IRWA
from unrolled_qp.methods.osqp import OSQP
from unrolled_qp.methods.regularised import RegularisedInteriorPoint
from unrolled_qp.problem.residuals import Iterate
from unrolled_qp.problem.standard import Point, Problem, Range

__all__ = [
    "ADMM",
    "IRWA",
    "OSQP",
    "FlexQP",
    "InteriorPoint",
    "Iterate",
    "Method",
    "Point",
    "Problem",
    "Range",
    "RegularisedInteriorPoint",
]
