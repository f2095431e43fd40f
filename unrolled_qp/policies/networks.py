"""The networks of the papers' policies, and their inputs and outputs. All run in float32."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float32

from unrolled_qp.policies.holding import held

# Parameters that stop changing keep ADMM convergent, whatever the weights (Theorem 1 of Lin,
# Goulart and Furieri, "Learning Over-Relaxation Policies for ADMM").
FROZEN_AFTER = 500

_WIDTH = 32
_LOG_LIMIT = math.log(1e6)
small_weights = nnx.initializers.variance_scaling(0.01, "fan_in", "truncated_normal")


class Network(nnx.Module):
    """Two hidden layers of 32 units, after an LSTM of that size if `kind` is "lstm".

    Its weights are shared along any leading axes. Its first outputs are near zero.
    """

    def __init__(self, kind: str, inputs: int, outputs: int, rngs: nnx.Rngs) -> None:
        if kind not in ("lstm", "mlp"):
            raise ValueError(f'network is {kind!r}. Give "lstm" or "mlp".')
        self.lstm = nnx.OptimizedLSTMCell(inputs, _WIDTH, rngs=rngs) if kind == "lstm" else None
        self.first = nnx.Linear(_WIDTH if self.lstm else inputs, _WIDTH, rngs=rngs)
        self.second = nnx.Linear(_WIDTH, _WIDTH, rngs=rngs)
        self.output = nnx.Linear(_WIDTH, outputs, kernel_init=small_weights, rngs=rngs)

    def blank_memory(self, *rows: int) -> Any:
        return (jnp.zeros((*rows, _WIDTH), jnp.float32),) * 2 if self.lstm else None

    def __call__(self, inputs: Float32[Array, "*rows inputs"], memory: Any) -> tuple[Array, Any]:
        """The outputs along the first axis, and the next memory."""

        @jax.checkpoint  # computing the activations again is faster than storing them
        def run(network: Network, hidden: Array, memory: Any) -> tuple[Array, Any]:
            if network.lstm:
                memory, hidden = network.lstm(memory, hidden)
            hidden = jnp.tanh(network.second(jnp.tanh(network.first(hidden))))
            return network.output(hidden).T, memory

        return run(self, inputs, memory)


def stacked(*features: Array) -> Float32[Array, "*rows inputs"]:
    """A network's inputs."""
    columns = (held(feature).astype(jnp.float32) for feature in features)
    return jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)


def signed_log(value: Array) -> Float32[Array, "..."]:
    """sign(v) log(1 + 1e8 min(|v|, 1e6)) / 9, which maps 1 to about 2."""
    size = jnp.minimum(jnp.abs(value), 1e6).astype(jnp.float32)
    return jnp.sign(value).astype(jnp.float32) * jnp.log(1 + 1e8 * size) / 9


def log_size(value: Array) -> Float32[Array, "..."]:
    """`signed_log` of a non-negative value, rescaled so that 1e-3 maps to about zero."""
    return 2 * signed_log(value) - 2.5


def penalty_from(output: Array, typical: float) -> Float32[Array, "..."]:
    """Between 1e-6 and 1e6, and `typical` at zero. It saturates smoothly, so gradients pass."""
    offset = math.atanh(math.log(typical) / _LOG_LIMIT)
    return jnp.exp(_LOG_LIMIT * jnp.tanh(output / 2 + offset))


def alpha_from(output: Array, typical: float) -> Float32[Array, "..."]:
    """Within (0, 2), and `typical` at zero."""
    return 1 + 0.99 * jnp.tanh(output / 2 + math.atanh((typical - 1) / 0.99))
