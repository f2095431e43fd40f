"""RLQP (Ichnowski et al., "Accelerating Quadratic Optimization with Reinforcement Learning")."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float32, Int32

from unrolled_qp.methods import admm
from unrolled_qp.policies.actor import Action, Actor, Perceptron
from unrolled_qp.policies.admm_rules import ON_EQUALITIES, RHO_LIMIT, OSQPRule
from unrolled_qp.policies.base import TrainingDefaults
from unrolled_qp.policies.constants import RELAXATION, constant
from unrolled_qp.policies.networks import signed_log, stacked
from unrolled_qp.problem import integers

_LOG_LIMIT = math.log(RHO_LIMIT)


class RLQP(Actor):
    """Learns OSQP's rho from rewards, as in Ichnowski et al. `train` uses TD3 for it.

    Args:
        seed: Draws the initial weights.
        per_row: Whether each row has a rho of its own.
        interval: The steps for which a choice holds.
        alpha: The constant relaxation.
    """

    method: ClassVar = admm.ADMM
    training_defaults: ClassVar = TrainingDefaults(depth=40, gradient="td3", learning_rate=0.001)
    network: Perceptron
    per_row: bool = eqx.field(static=True)
    interval: int = eqx.field(static=True)
    alpha: float = constant(1.6, RELAXATION)

    def __init__(
        self, seed: int = 0, *, per_row: bool = True, interval: int = 10, alpha: float = 1.6
    ) -> None:
        interval = integers.positive("interval", interval)
        self.network = Perceptron((6 if per_row else 2, 48, 48, 48, 1), nnx.relu, nnx.Rngs(seed))
        self.per_row, self.interval, self.alpha = bool(per_row), interval, alpha

    def first_action(self, observation: admm.Observation) -> Action:
        rho = _by_kind(observation, OSQPRule().rho) if self.per_row else jnp.full(1, OSQPRule().rho)
        return stacked(jnp.log(rho) / _LOG_LIMIT)

    def is_due(self, observation: admm.Observation, age: Int32[Array, ""]) -> Bool[Array, ""]:
        return age >= self.interval

    def inputs(self, observation: admm.Observation, last: Action) -> Float32[Array, "agents k"]:
        norms = _log(observation.primal_norm, 1e-6), _log(observation.dual_norm, 1e-6)
        if not self.per_row:
            return stacked(*norms)[None]
        slack = jnp.minimum(observation.above_lower, observation.below_upper)
        signed = map(signed_log, (-observation.residual, observation.multiplier))
        return stacked(_log(slack, 1e-8), *signed, 2 * last[:, 0], *norms)

    def parameters(self, observation: admm.Observation, action: Action) -> admm.Parameters:
        dtype = observation.dual_norm.dtype
        rho, alpha = (
            jnp.exp(_LOG_LIMIT * action[:, 0]).astype(dtype),
            jnp.asarray(self.alpha, dtype),
        )
        return admm.Parameters(rho if self.per_row else _by_kind(observation, rho), alpha, alpha)


def _by_kind(observation: admm.Observation, rho: Array | float) -> Array:
    """Equation 2."""
    return jnp.where(observation.is_equality, ON_EQUALITIES * rho, rho)


def _log(value: Array, least: float) -> Array:
    """Centred at 1e-3, with three decades to a unit."""
    return jnp.log10(jnp.clip(value, least, 1e6).astype(jnp.float32)) / 3 + 1
