"""PPO (Schulman et al., "Proximal Policy Optimization Algorithms"), with a Gaussian actor."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import lax
from jaxtyping import Array, Float32, PRNGKeyArray

from unrolled_qp.learn.reinforcement.episodes import Inputs, Transitions
from unrolled_qp.policies.actor import Action, Perceptron

_DISCOUNT, _GAE_LAMBDA = 0.99, 0.9
_CLIP, _ENTROPY = 0.2, 5e-4
_EPOCHS = 8
_FIRST_STD = 0.5


class _Learner(NamedTuple):
    actor: Perceptron
    log_std: Float32[Array, " outputs"]
    critic: Perceptron

    def log_density(self, seen: Transitions) -> Array:
        """Up to a constant."""
        log_std = jnp.broadcast_to(self.log_std, seen.action.shape)
        deviation = (seen.action - self.actor.act(seen.inputs)) * jnp.exp(-log_std)
        return -jnp.sum(deviation**2 / 2 + log_std, axis=-1)

    def value(self, inputs: Array) -> Array:
        return self.critic(inputs)[..., 0]


class Memory(NamedTuple):
    log_std: Float32[Array, " outputs"]
    critic: Perceptron
    optimiser: optax.OptState


@dataclasses.dataclass(frozen=True)
class PPO:
    rounds: int
    learning_rate: float

    @property
    def _optimiser(self) -> optax.GradientTransformation:
        rate = self.learning_rate
        schedule = optax.linear_schedule(rate, rate / 50, self.rounds * _EPOCHS)
        return optax.chain(optax.clip_by_global_norm(25), optax.adam(schedule))

    def init(self, network: Perceptron, key: PRNGKeyArray) -> Memory:
        log_std = jnp.log(jnp.full(network.sizes[-1], _FIRST_STD, jnp.float32))
        critic = Perceptron((*network.sizes[:-1], 1), network.activation, nnx.Rngs(key))
        return Memory(log_std, critic, self._optimiser.init(_Learner(network, log_std, critic)))

    def explorer(
        self, network: Perceptron, memory: Memory
    ) -> Callable[[Inputs, PRNGKeyArray], Action]:
        def explore(inputs: Inputs, key: PRNGKeyArray) -> Action:
            mean = network.act(inputs)
            noise = jax.random.normal(key, mean.shape, mean.dtype)
            return mean + jnp.exp(memory.log_std)[None] * noise

        return explore

    def learn(
        self, network: Perceptron, memory: Memory, episodes: Transitions, key: PRNGKeyArray
    ) -> tuple[Perceptron, Memory]:
        old = _Learner(network, memory.log_std, memory.critic)
        weight = episodes.is_real / jnp.maximum(episodes.is_real.sum(), 1).astype(jnp.float32)
        advantage = jax.vmap(_advantages, (None, 0))(old, episodes)
        returns, old_density = advantage + old.value(episodes.inputs), old.log_density(episodes)
        advantage -= jnp.sum(weight * advantage)
        advantage /= jnp.sqrt(jnp.sum(weight * advantage**2)) + 1e-8

        def loss(new: _Learner) -> Array:
            ratio = jnp.exp(jnp.where(episodes.is_real, new.log_density(episodes) - old_density, 0))
            gain = jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - _CLIP, 1 + _CLIP) * advantage)
            error = new.value(episodes.inputs) - returns
            return jnp.sum(weight * (error**2 / 2 - gain)) - _ENTROPY * new.log_std.sum()

        def epoch(_: Array, carry: Any) -> Any:
            changes, optimiser = self._optimiser.update(jax.grad(loss)(carry[0]), carry[1])
            return optax.apply_updates(carry[0], changes), optimiser

        new, optimiser = lax.fori_loop(0, _EPOCHS, epoch, (old, memory.optimiser))
        return new.actor, Memory(new.log_std, new.critic, optimiser)


def _advantages(learner: _Learner, episode: Transitions) -> Float32[Array, "decisions agents"]:
    """Generalised advantage estimates. An episode that was cut off ends in the critic's value."""
    later = jnp.where(episode.is_done, 0, learner.value(episode.next_inputs))
    errors = episode.reward + _DISCOUNT * later - learner.value(episode.inputs)

    def earlier(advantage: Array, error: Array) -> tuple[Array, Array]:
        return (error + _DISCOUNT * _GAE_LAMBDA * advantage,) * 2

    errors = jnp.where(episode.is_real, errors, 0)
    return lax.scan(earlier, jnp.zeros_like(errors[0]), errors, reverse=True)[1]
