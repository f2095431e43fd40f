"""Constant parameters for the two methods of Burke, Curtis, Wang and Wang, "Iterative Reweighted
Linear Least Squares for Exact Penalty Subproblems on Product Sets".
"""

from typing import Any, ClassVar

import jax.numpy as jnp

from unrolled_qp.methods import admm, irwa
from unrolled_qp.policies.base import Policy
from unrolled_qp.policies.constants import RELAXATION, Span, constant, spans_of


class IRWARule(Policy):
    """The smoothing starts at `epsilon`, and shrinks by `eta` once a step is short enough.

    `threshold` and `gamma` say what is short. The two prices are where the penalties start.
    """

    method: ClassVar = irwa.IRWA
    epsilon: float = constant(1.0, Span(1e-2, 1e3))
    eta: float = constant(0.6, Span(0.05, 0.95, below=1))
    threshold: float = constant(1e4, Span(1e-1, 1e5))
    gamma: float = constant(1 / 6, Span(0.01, 0.5))
    equality_price: float = constant(0.01, Span(1e-4, 1e2))
    inequality_price: float = constant(0.01, Span(1e-4, 1e2))

    def __call__(self, observation: Any, carry: None) -> tuple[irwa.Parameters, None]:
        values = {name: jnp.asarray(getattr(self, name)) for name in spans_of(self)}
        return irwa.Parameters(**values), None


class ADALRule(Policy):
    """ADMM with one constant rho for the inequalities and one for the equalities."""

    method: ClassVar = admm.ADMM
    rho: float = constant(1.0, Span(1e-3, 1e3))
    equality_rho: float = constant(1.0, Span(1e-2, 1e5))
    alpha: float = constant(1.0, RELAXATION)

    def __call__(self, observation: admm.Observation, carry: None) -> tuple[admm.Parameters, None]:
        alpha = jnp.asarray(self.alpha, observation.dual_norm.dtype)
        rho = jnp.where(observation.is_equality, self.equality_rho, self.rho)
        return admm.Parameters(rho.astype(alpha.dtype), alpha, alpha), None
