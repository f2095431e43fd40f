"""The policies of Lin, Goulart and Furieri, "Learning Over-Relaxation Policies for ADMM".

They choose only alpha, which needs no new factorisation. rho follows OSQP's rule.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Float32

from unrolled_qp.methods import admm
from unrolled_qp.policies.admm_rules import OSQPRule, RuleMemory
from unrolled_qp.policies.base import Policy, TrainingDefaults
from unrolled_qp.policies.networks import FROZEN_AFTER, small_weights, stacked
from unrolled_qp.problem.branching import renewed

STAGE = 10  # the steps for which one choice holds
_LEAST, _MOST = 1.25, 1.95
_WIDTH = 64


class _Stage(NamedTuple):
    """Its alpha, and the residuals at its start."""

    alpha: Float[Array, " *rows"]
    residual: Float[Array, " rows"]
    primal_norm: Float[Array, ""]
    dual_norm: Float[Array, ""]

    @classmethod
    def at(cls, seen: admm.Observation, alpha: Array) -> "_Stage":
        return cls(
            alpha.astype(seen.residual.dtype), seen.residual, seen.primal_norm, seen.dual_norm
        )


class _Network(nnx.Module):
    def __init__(self, inputs: int, rngs: nnx.Rngs) -> None:
        self.first = nnx.Linear(inputs, _WIDTH, rngs=rngs)
        self.first_norm = nnx.LayerNorm(_WIDTH, rngs=rngs)
        self.second = nnx.Linear(_WIDTH, _WIDTH, rngs=rngs)
        self.second_norm = nnx.LayerNorm(_WIDTH, rngs=rngs)
        self.output = nnx.Linear(_WIDTH, 1, kernel_init=small_weights, rngs=rngs)

    def __call__(self, inputs: Float32[Array, "*rows inputs"]) -> Float32[Array, " *rows"]:
        hidden = nnx.elu(self.first_norm(self.first(inputs)))
        hidden = nnx.elu(self.second_norm(self.second(hidden)))
        return _LEAST + (_MOST - _LEAST) * nnx.sigmoid(self.output(hidden)[..., 0])


class Relaxation(Policy):
    """Learns the alpha of ADMM or OSQP, which it chooses every ten steps.

    Args:
        seed: Draws the initial weights.
        per_row: Whether each row has an alpha of its own.
        adaptive_rho: Whether rho follows OSQP's rule, or stays fixed.
    """

    method: ClassVar = admm.ADMM
    training_defaults: ClassVar = TrainingDefaults("contraction", 100, "backprop", 0.003)
    network: _Network
    per_row: bool = eqx.field(static=True)
    adaptive_rho: bool = eqx.field(static=True)

    def __init__(self, seed: int = 0, *, per_row: bool = False, adaptive_rho: bool = False) -> None:
        self.network = _Network(13 if per_row else 6, nnx.Rngs(seed))
        self.per_row, self.adaptive_rho = bool(per_row), bool(adaptive_rho)

    @property
    def _rule(self) -> OSQPRule:
        return OSQPRule(adaptive_rho=self.adaptive_rho)

    def init(self, observation: admm.Observation) -> tuple[RuleMemory, _Stage]:
        alpha = jnp.ones(observation.residual.shape if self.per_row else ())
        return self._rule.init(observation), _Stage.at(observation, alpha)

    def __call__(
        self, observation: admm.Observation, carry: tuple[RuleMemory, _Stage]
    ) -> tuple[admm.Parameters, tuple[RuleMemory, _Stage]]:
        before, last = carry
        usual, memory = self._rule(observation, before)

        def next_stage() -> _Stage:
            own = (
                _row_features(observation, last, usual.rho) if self.per_row else [_log(memory.rho)]
            )
            inputs = stacked(*_features(observation, last), *own)
            return _Stage.at(observation, jax.checkpoint(_Network.__call__)(self.network, inputs))

        stage = renewed(
            (before.steps % STAGE == 0) & (before.steps < FROZEN_AFTER), next_stage, last
        )
        alpha_x = usual.alpha_x if self.per_row else stage.alpha
        return admm.Parameters(usual.rho, stage.alpha, alpha_x), (memory, stage)


def _features(seen: admm.Observation, last: _Stage) -> list[Array]:
    r, s = seen.primal_norm, seen.dual_norm
    ratios = _ratio(r, last.primal_norm), _ratio(s, last.dual_norm), _ratio(r, s)
    return [_log(r) + 1, _log(s) + 1, *ratios]


def _row_features(seen: admm.Observation, last: _Stage, rho: Array) -> list[Array]:
    sizes = seen.above_lower, seen.below_upper, seen.residual, seen.multiplier, rho
    others = jnp.sign(seen.residual), _ratio(seen.residual, last.residual), seen.row_norm
    return [*map(_log, sizes), *others]


def _ratio(new: Array, old: Array) -> Array:
    return 3 * _log(new / (jnp.abs(old) + 1e-12))


def _log(value: Array) -> Array:
    """Of magnitudes from 1e-6 to 1e6, which map to -2 and 2."""
    return jnp.log10(jnp.clip(jnp.abs(value), 1e-6, 1e6).astype(jnp.float32)) / 3
