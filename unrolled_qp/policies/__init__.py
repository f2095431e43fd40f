"""Policies, which choose a method's parameters before each step."""

from unrolled_qp.policies.active_set_rule import ActiveSetRule
from unrolled_qp.policies.admm_rules import OSQPRule, SuperADMM
from unrolled_qp.policies.base import Policy
from unrolled_qp.policies.decay import FixedDecay, LearnedDecay
from unrolled_qp.policies.deep_flexqp import DeepFlexQP
from unrolled_qp.policies.deep_osqp import DeepOSQP
from unrolled_qp.policies.exact_penalty import ADALRule, IRWARule
from unrolled_qp.policies.fast import Fast
from unrolled_qp.policies.mehrotra import Mehrotra
from unrolled_qp.policies.relaxation import Relaxation
from unrolled_qp.policies.rlqp import RLQP

__all__ = [
    "RLQP",
    "ADALRule",
    "ActiveSetRule",
    "DeepFlexQP",
    "DeepOSQP",
    "Fast",
    "FixedDecay",
    "IRWARule",
    "LearnedDecay",
    "Mehrotra",
    "OSQPRule",
    "Policy",
    "Relaxation",
    "SuperADMM",
]
