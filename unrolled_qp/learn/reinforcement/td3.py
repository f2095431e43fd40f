"""TD3 (Fujimoto, van Hoof and Meger, "Addressing Function Approximation Error in Actor-Critic
Methods"), for agents that share their weights and their reward.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import lax
from jaxtyping import Array, Float32, Int32, PRNGKeyArray

from unrolled_qp.learn.reinforcement.episodes import Inputs, Transitions
from unrolled_qp.policies.actor import Action, Perceptron
from unrolled_qp.problem.branching import select

_DISCOUNT = 0.95
_OWN_NOISE, _SHARED_NOISE, _TARGET_NOISE = 0.1, 0.2, 0.05
_POLYAK = 0.02  # the rate at which the target networks follow
_CAPACITY, _STORED, _BATCH = 2**17, 1024, 512  # transitions: in all, from a round, in an update
_ACTOR_UPDATES, _DELAY = 4, 2  # in a round; and the critics' updates before each
_ACTOR_RATE = 0.1  # as a share of the critics'
_WARM_UP = 0.05  # the share of the rounds in which only the critics learn
_VALUE_UNIT = 5.0

_ADAM = optax.chain(optax.clip_by_global_norm(10), optax.scale_by_adam())

Critics = tuple[Perceptron, Perceptron]


class _Learner(NamedTuple):
    actor: Perceptron
    critics: Critics


class Memory(NamedTuple):
    critics: Critics
    targets: _Learner
    optimisers: tuple[optax.OptState, optax.OptState]
    replay: Transitions
    rounds: Int32[Array, ""]


@dataclasses.dataclass(frozen=True)
class TD3:
    rounds: int
    learning_rate: float

    def init(self, network: Perceptron, key: PRNGKeyArray) -> Memory:
        (inputs, *hidden, outputs), rngs = network.sizes, nnx.Rngs(key)
        first, second = (Perceptron((inputs + outputs, *hidden, 1), nnx.relu, rngs) for _ in "12")
        learner = _Learner(network, (first, second))
        replay = Transitions.blank((_CAPACITY,), inputs, outputs)
        optimisers = _ADAM.init(network), _ADAM.init(learner.critics)
        return Memory(learner.critics, learner, optimisers, replay, jnp.int32(0))

    def explorer(
        self, network: Perceptron, memory: Memory
    ) -> Callable[[Inputs, PRNGKeyArray], Action]:
        def explore(inputs: Inputs, key: PRNGKeyArray) -> Action:
            # One agent of hundreds hardly moves the reward. So similar agents get similar noise.
            own, slope, phase = jax.random.split(key, 3)
            action = network.act(inputs)
            waves = inputs @ _normal(slope, (inputs.shape[1], action.shape[1])) * 0.3
            shared = jnp.sin(waves + 100 * _normal(phase, (1, action.shape[1])))
            noise = _OWN_NOISE * _normal(own, action.shape) + _SHARED_NOISE * shared
            return jnp.clip(action + noise, -1, 1)

        return explore

    def learn(
        self, network: Perceptron, memory: Memory, episodes: Transitions, key: PRNGKeyArray
    ) -> tuple[Perceptron, Memory]:
        storing, learning = jax.random.split(key)
        replay, rounds = _stored(memory, episodes.flattened(), storing), memory.rounds + 1
        filled = jnp.minimum(rounds, _CAPACITY // _STORED) * _STORED
        rate = self.learning_rate * optax.linear_schedule(1, 1 / 20, self.rounds)(rounds)
        actor_rate = _ACTOR_RATE * rate * (rounds > _WARM_UP * self.rounds)

        def update(carry: Any, key: PRNGKeyArray) -> tuple[Any, None]:
            (actor, critics), targets, (of_actor, of_critics) = carry
            for drawing, smoothing in jax.random.split(key, (_DELAY, 2)):
                drawn = jax.random.randint(drawing, (_BATCH,), 0, filled)
                batch = Transitions(*(array[drawn] for array in replay))
                gradient = jax.grad(_critic_loss)(critics, targets, batch, smoothing)
                critics, of_critics = _descend(critics, of_critics, gradient, rate)
            gradient = jax.grad(_actor_loss)(actor, critics[0], batch.inputs)
            actor, of_actor = _descend(actor, of_actor, gradient, actor_rate)
            targets = optax.incremental_update(_Learner(actor, critics), targets, _POLYAK)
            return (_Learner(actor, critics), targets, (of_actor, of_critics)), None

        first = _Learner(network, memory.critics), memory.targets, memory.optimisers
        keys = jax.random.split(learning, _ACTOR_UPDATES)
        (learner, targets, optimisers), _ = lax.scan(update, first, keys)
        learned = learner.actor, Memory(learner.critics, targets, optimisers, replay, rounds)
        return select(episodes.is_real.any(), learned, (network, memory))


def _descend(weights: Any, optimiser: optax.OptState, gradient: Any, rate: Array) -> Any:
    direction, optimiser = _ADAM.update(gradient, optimiser)
    return optax.apply_updates(weights, optax.tree.scale(-rate, direction)), optimiser


def _stored(memory: Memory, new: Transitions, key: PRNGKeyArray) -> Transitions:
    """The replay buffer, with a sample of the new transitions in place of its oldest."""
    drawn = jax.random.choice(key, len(new.reward), (_STORED,), p=jnp.float32(new.is_real))
    places = memory.rounds % (_CAPACITY // _STORED) * _STORED + jnp.arange(_STORED)
    return jax.tree.map(lambda old, new: old.at[places].set(new[drawn]), memory.replay, new)


def _value(critic: Perceptron, inputs: Inputs, action: Action) -> Float32[Array, " agents"]:
    return _VALUE_UNIT * critic(jnp.concatenate([inputs, 2 * action], axis=-1))[:, 0]


def _critic_loss(critics: Critics, targets: _Learner, batch: Transitions, key: Array) -> Array:
    noise = _TARGET_NOISE * jnp.clip(_normal(key, batch.action.shape), -2.5, 2.5)
    next_action = jnp.clip(targets.actor.act(batch.next_inputs) + noise, -1, 1)
    later = jnp.minimum(*(_value(c, batch.next_inputs, next_action) for c in targets.critics))
    wanted = batch.reward + _DISCOUNT * jnp.where(batch.is_done, 0, later)
    errors = jnp.stack([_value(c, batch.inputs, batch.action) - wanted for c in critics])
    return jnp.mean(errors**2)


def _actor_loss(actor: Perceptron, critic: Perceptron, inputs: Inputs) -> Array:
    output = actor(inputs)
    # A saturated tanh would never get a gradient again.
    return 0.01 * jnp.mean(output**2) - _value(critic, inputs, jnp.tanh(output)).mean()


def _normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    return jax.random.normal(key, shape, jnp.float32)
