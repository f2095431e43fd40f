"""Policies, which choose a method's parameters before each step."""

from unrolled_qp.policies.fast import Fast
from unrolled_qp.policies.rules import ActiveSetRule, Mehrotra

__all__ = ["ActiveSetRule", "Fast", "Mehrotra"]
