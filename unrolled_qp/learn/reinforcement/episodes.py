"""Playing an episode in any environment, and what an algorithm needs to learn from it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float32, Int32, PRNGKeyArray

from unrolled_qp.policies.actor import Action, Perceptron

Inputs = Float32[Array, "agents inputs"]

# The number of agents sampled from an episode, so that large problems count no more than small.
_RECORDED = 32


class Environment(Protocol):
    """One task, in pure functions. `vmap` makes a batch of them."""

    def reset(self) -> tuple[Any, Bool[Array, ""]]:
        """The state at the first decision, and whether the task is done without any."""
        ...

    def inputs(self, state: Any) -> Inputs: ...

    def step(self, state: Any, action: Action) -> tuple[Any, Array, Bool[Array, ""]]:
        """The state at the next decision, the reward, and whether the task is done."""
        ...


class Transitions(NamedTuple):
    """In an episode, the leading axes are those of the decisions and the agents."""

    inputs: Float32[Array, "*axes inputs"]
    action: Float32[Array, "*axes outputs"]  # as it was drawn, so perhaps beyond -1 and 1
    reward: Float32[Array, "*axes"]
    next_inputs: Float32[Array, "*axes inputs"]
    is_done: Bool[Array, "*axes"]
    is_real: Bool[Array, "*axes"]  # false for the padding after the end

    @classmethod
    def blank(cls, axes: tuple[int, ...], inputs: int, outputs: int) -> "Transitions":
        seen, action = (jnp.zeros((*axes, size), jnp.float32) for size in (inputs, outputs))
        no = jnp.zeros(axes, bool)
        return cls(seen, action, jnp.float32(no), seen, no, no)

    def flattened(self) -> "Transitions":
        return jax.tree.map(lambda array: lax.collapse(array, 0, self.reward.ndim), self)


class Algorithm(Protocol):
    """Its memory holds all that it learns beside the actor's network."""

    def init(self, network: Perceptron, key: PRNGKeyArray) -> Any: ...

    def explorer(
        self, network: Perceptron, memory: Any
    ) -> Callable[[Inputs, PRNGKeyArray], Action]:
        """The actor with noise."""
        ...

    def learn(
        self, network: Perceptron, memory: Any, episodes: Transitions, key: PRNGKeyArray
    ) -> tuple[Perceptron, Any]:
        """`episodes` has a further leading axis."""
        ...


class _Rollout(NamedTuple):
    state: Any
    inputs: Inputs
    episode: Transitions
    decisions: Int32[Array, ""]
    is_over: Bool[Array, ""]


def play(
    environment: Environment,
    explore: Callable[[Inputs, PRNGKeyArray], Action],
    decisions: int,
    key: PRNGKeyArray,
) -> Transitions:
    """One episode, cut off after so many decisions or at numbers that are not finite."""
    start, is_done = environment.reset()
    inputs = environment.inputs(start)
    (agents, width), outputs = inputs.shape, jax.eval_shape(explore, inputs, key).shape[1]
    count = 1 if agents == 1 else _RECORDED
    blank = Transitions.blank((decisions, count), width, outputs)
    if agents == 0:
        return blank
    choosing, acting = jax.random.split(key)
    recorded = jax.random.randint(choosing, (count,), 0, agents)

    def decide(rollout: _Rollout) -> _Rollout:
        action = explore(rollout.inputs, jax.random.fold_in(acting, rollout.decisions))
        state, reward, is_done = environment.step(rollout.state, jnp.clip(action, -1, 1))
        after = environment.inputs(state)
        is_real = jnp.isfinite(reward + rollout.inputs.sum() + after.sum())
        new = rollout.inputs[recorded], action[recorded], reward, after[recorded], is_done, is_real
        entries = (
            known.at[rollout.decisions].set(jnp.where(is_real, entry, 0).astype(known.dtype))
            for known, entry in zip(rollout.episode, new, strict=True)
        )
        return _Rollout(
            state, after, Transitions(*entries), rollout.decisions + 1, is_done | ~is_real
        )

    first = _Rollout(start, inputs, blank, jnp.int32(0), is_done)
    return lax.while_loop(lambda r: (r.decisions < decisions) & ~r.is_over, decide, first).episode
