"""FlexQP's policy that needs no training. `Fast` shares its rule for rho."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from unrolled_qp.definitions.constants import (
    FIRST_RHO,
    PENALTY_LIMIT,
    RULE_FIRST_CHANGE,
    RULE_HALF_LIFE,
    RULE_PENALTY_LIMIT,
)
from unrolled_qp.methods import flexqp
from unrolled_qp.policies.base import Policy
from unrolled_qp.policies.constants import RELAXATION, Span, constant


class _Penalties(NamedTuple):
    sigma: Float[Array, " inequalities"]
    rho: Float[Array, " #m"]
    steps: Int32[Array, ""]


class ActiveSetRule(Policy):
    """Raises FlexQP's penalty sigma on each active constraint, and lowers it on each other.

    The changes die away so that they are summable, which is enough for ADMM to converge.

    Attributes:
        sigma: The first penalty.
        change: The factor by which it first moves.
        alpha: The relaxation.
    """

    method: ClassVar = flexqp.FlexQP
    sigma: float = constant(0.1, Span(1e-3, 1e2))
    change: float = constant(RULE_FIRST_CHANGE, Span(1.5, 1e3))
    alpha: float = constant(1.0, RELAXATION)

    def init(self, observation: flexqp.Observation) -> _Penalties:
        sigma = jnp.full_like(observation.inequalities.slack, self.sigma)
        return _Penalties(sigma, first_rho(observation), jnp.int32(0))

    def __call__(
        self, observation: flexqp.Observation, carry: _Penalties
    ) -> tuple[flexqp.Parameters, _Penalties]:
        is_active = observation.inequalities.multiplier > 0
        sigma = _adapt(carry.sigma, is_active, carry.steps, self.change)
        rho = next_rho(observation, carry.rho, carry.steps)
        parameters = flexqp.Parameters(sigma, rho, alpha=jnp.asarray(self.alpha, rho.dtype))
        return parameters, _Penalties(sigma, rho, carry.steps + 1)


def first_rho(observation: flexqp.Observation) -> Float[Array, " #m"]:
    """As large as can be if all rows are hard, since no violation will ever be wanted."""
    dtype = observation.dual_norm.dtype
    if observation.is_relaxed is None:
        return jnp.full(1, PENALTY_LIMIT, dtype)
    return jnp.full(observation.is_relaxed.shape, FIRST_RHO, dtype)


def next_rho(observation: flexqp.Observation, rho: Array, steps: Array) -> Float[Array, " #m"]:
    if observation.is_relaxed is None:
        return rho
    return _adapt(rho, ~observation.is_relaxed, steps, RULE_FIRST_CHANGE)


def _adapt(penalty: Array, is_active: Array, steps: Array, first_change: float) -> Array:
    age = steps.astype(penalty.dtype) / RULE_HALF_LIFE
    change = first_change ** (1 / (1 + age**2))
    return jnp.clip(
        penalty * jnp.where(is_active, change, 1 / change),
        1 / RULE_PENALTY_LIMIT,
        RULE_PENALTY_LIMIT,
    )
