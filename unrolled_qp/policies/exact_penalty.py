"""Constant parameters for the two methods of Burke, Curtis, Wang and Wang, "Iterative Reweighted
Linear Least Squares for Exact Penalty Subproblems on Product Sets".
"""

from typing import Any, ClassVar

import jax.numpy as jnp

from unrolled_qp.methods import admm, irwa
from unrolled_qp.policies.base import Policy
from unrolled_qp.policies.constants import RELAXATION, Span, constant, spans_of


class IRWARule(Policy):
    """Constant parameters for IRWA.

    Attributes:
        epsilon: The initial smoothing parameter.
        eta: The factor by which it shrinks, once a step is short enough.
        threshold: A step is short if it moves no row by more than `threshold * d**(1 + 2 * gamma)`,
            where d is the row's smoothed violation.
        gamma: See `threshold`.
        equality_price: The initial penalty weight of an equality.
        inequality_price: The initial penalty weight of an inequality or a bound.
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
    """Constant parameters for ADMM.

    Attributes:
        rho: The penalty parameter of the inequalities and bounds.
        equality_rho: The penalty parameter of the equalities.
        alpha: The relaxation parameter.
    """

    method: ClassVar = admm.ADMM
    rho: float = constant(1.0, Span(1e-3, 1e3))
    equality_rho: float = constant(1.0, Span(1e-2, 1e5))
    alpha: float = constant(1.0, RELAXATION)

    def __call__(self, observation: admm.Observation, carry: None) -> tuple[admm.Parameters, None]:
        alpha = jnp.asarray(self.alpha, observation.dual_norm.dtype)
        rho = jnp.where(observation.is_equality, self.equality_rho, self.rho)
        return admm.Parameters(rho.astype(alpha.dtype), alpha, alpha), None
