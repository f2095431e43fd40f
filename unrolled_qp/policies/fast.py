"""The `fast` policy: one small network, shared by all inequalities, that sets FlexQP's sigma.

A large sigma treats its constraint as an equality and a small one ignores it, so the network makes
a soft guess of the active set. Once the guess is right, each step is nearly a Newton step.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, Bool, Float, Float32

from unrolled_qp.definitions.constants import (
    DAMPED_CHANGE,
    DAMPED_LIMIT,
    DAMPING_INEQUALITIES,
    FAST_FEATURES,
    FAST_GAIN,
    FAST_LARGEST_LOG,
    FAST_LEAST_SIZE,
    FAST_LOG_LIMIT,
    FAST_LOG_SCALE,
    FAST_MEMORY,
    FAST_NOISE,
    FAST_NORM_OFFSET,
    FAST_ROW_SCALE,
    FAST_RULE_STEP,
)
from unrolled_qp.methods import flexqp
from unrolled_qp.policies.active_set_rule import first_rho, next_rho
from unrolled_qp.policies.base import Policy
from unrolled_qp.policies.holding import held
from unrolled_qp.problem import integers


class _History(NamedTuple):
    was_active: Bool[Array, " inequalities"]
    was_released: Bool[Array, " inequalities"]  # after it was active

    def after(self, is_active: Array) -> "_History":
        return _History(is_active, self.was_released | (self.was_active & ~is_active))


class _Memory(NamedTuple):
    log_sigma: Float32[Array, " inequalities"]
    rho: Float[Array, " #m"]
    steps: Float32[Array, ""]
    is_warm: Bool[Array, ""]  # whether the last point is a warm start with multipliers
    history: _History | None  # only among many inequalities


class _RowNetwork(nnx.Module):
    """One hidden layer. Rows lie along the last axis, where XLA vectorises them."""

    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        def weights(outputs: int, inputs: int, gain: float) -> nnx.Param:
            draw = jax.random.normal(rngs.params(), (outputs, inputs), jnp.float32)
            return nnx.Param(gain * draw / math.sqrt(inputs))

        self.hidden = weights(width, FAST_FEATURES, gain=1)
        self.hidden_bias = nnx.Param(jnp.zeros((width, 1), jnp.float32))
        self.output = weights(1, width, gain=0.1)
        self.output_bias = nnx.Param(jnp.zeros(1, jnp.float32))

    def __call__(self, features: Float32[Array, "features rows"]) -> Float32[Array, " rows"]:
        hidden = jax.nn.soft_sign(self.hidden[...] @ features + self.hidden_bias[...])
        return (self.output[...] @ hidden)[0] + self.output_bias[...]


class Fast(Policy):
    """Sets FlexQP's sigma with one small network, which all inequalities share.

    It is a learned correction to a simple rule, so it solves easy problems even when untrained.

    Args:
        seed: Draws the first weights.
        width: The number of hidden units.
    """

    method: ClassVar = flexqp.FlexQP
    network: _RowNetwork
    width: int = eqx.field(static=True)

    def __init__(self, seed: int = 0, *, width: int = 16) -> None:
        self.width = integers.positive("width", width)
        self.network = _RowNetwork(self.width, nnx.Rngs(seed))

    def init(self, observation: flexqp.Observation) -> _Memory:
        log_sigma = jnp.zeros_like(observation.inequalities.slack, jnp.float32)
        never = jnp.zeros(log_sigma.shape, bool)
        history = _History(never, never) if never.size >= DAMPING_INEQUALITIES else None
        rho, is_warm = first_rho(observation), observation.has_multipliers
        return _Memory(log_sigma, rho, jnp.float32(0), is_warm, history)

    def __call__(
        self, observation: flexqp.Observation, carry: _Memory
    ) -> tuple[flexqp.Parameters, _Memory]:
        dtype = observation.dual_norm.dtype
        is_active = observation.inequalities.multiplier > 0
        rule = FAST_MEMORY * held(carry.log_sigma) + FAST_RULE_STEP * _signed(is_active)
        correction = FAST_GAIN * self.network(_features(*held((observation, carry))))
        log_sigma = FAST_LOG_LIMIT * jnp.tanh((rule + correction) / FAST_LOG_LIMIT)
        if history := carry.history and carry.history.after(is_active):
            log_sigma = jnp.where(history.was_released, _damped(log_sigma, carry), log_sigma)
        # A warm start's active set is the best guess there is, so the first step trusts it.
        log_sigma = jnp.where(carry.is_warm, FAST_LOG_LIMIT * _signed(is_active), log_sigma)
        rho = next_rho(observation, carry.rho, carry.steps)
        parameters = flexqp.Parameters(jnp.exp(log_sigma).astype(dtype), rho, jnp.ones((), dtype))
        return parameters, _Memory(log_sigma, rho, carry.steps + 1, jnp.array(False), history)


def _damped(log_sigma: Array, memory: _Memory) -> Array:
    """Newton's steps can cycle between active sets, and one cycling row holds up all the rest."""
    last = jnp.clip(held(memory.log_sigma), -DAMPED_LIMIT, DAMPED_LIMIT)
    near = jnp.clip(log_sigma, last - DAMPED_CHANGE, last + DAMPED_CHANGE)
    return jnp.clip(near, -DAMPED_LIMIT, DAMPED_LIMIT)


def _features(observation: flexqp.Observation, memory: _Memory) -> Float32[Array, "features rows"]:
    """Each of order one. A row's sizes count relative to the error that is left."""
    rows = observation.inequalities
    noise = FAST_NOISE * (observation.primal_norm + observation.dual_norm)

    def above_noise(size: Array) -> Array:
        return (_log(size + noise) - _log(noise)) / FAST_ROW_SCALE

    features = (
        above_noise(rows.slack),
        above_noise(rows.multiplier),
        above_noise(jnp.abs(rows.residual)) * _signed(rows.residual > 0),
        _signed(rows.is_violated),
        memory.log_sigma / FAST_LOG_SCALE,
        _log(observation.primal_norm) / FAST_LOG_SCALE + FAST_NORM_OFFSET,
        _log(observation.dual_norm) / FAST_LOG_SCALE + FAST_NORM_OFFSET,
        2 / (1 + memory.steps) - 1,
    )
    return jnp.stack(jnp.broadcast_arrays(*features))


def _log(size: Array) -> Array:
    return jnp.minimum(_quick_log((size + FAST_LEAST_SIZE).astype(jnp.float32)), FAST_LARGEST_LOG)


@jax.custom_jvp
def _quick_log(size: Array) -> Array:
    """The logarithm to within 0.06, read off the bits of a float."""
    bits = lax.bitcast_convert_type(size, jnp.int32)
    return (bits - (127 << 23)).astype(jnp.float32) * (math.log(2) / 2**23)


@_quick_log.defjvp
def _quick_log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """It is linear between powers of two."""
    exponent = lax.bitcast_convert_type(primals[0], jnp.int32) & (255 << 23)
    slope = math.log(2) / lax.bitcast_convert_type(exponent, jnp.float32)
    return _quick_log(primals[0]), slope * tangents[0]


def _signed(flag: Array) -> Array:
    return jnp.where(flag, jnp.float32(1), jnp.float32(-1))
