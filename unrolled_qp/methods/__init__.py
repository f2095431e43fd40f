"""Iterative methods, each a pure step for one problem. A policy supplies its parameters."""

from unrolled_qp.methods.flexqp import FlexQP
from unrolled_qp.methods.interior_point import InteriorPoint

__all__ = ["FlexQP", "InteriorPoint"]
