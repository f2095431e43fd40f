"""Playing an episode in any environment, and what an algorithm needs to learn from it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float32, PRNGKeyArray

from unrolled_qp.methods.branching import select
from unrolled_qp.policies.actor import Action, Perceptron

Inputs = Float32[Array, "agents inputs"]

# So many agents of an episode are recorded. Large problems then count no more than small ones.
_RECORDED = 32


class Environment(Protocol):
    """One task, in pure functions. `vmap` makes many of it."""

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


def play(
    environment: Environment,
    explore: Callable[[Inputs, PRNGKeyArray], Action],
    decisions: int,
    key: PRNGKeyArray,
) -> Transitions:
    """One episode, cut off after so many decisions or at numbers that are not finite."""
    start, is_done = environment.reset()
    agents = len(first_inputs := environment.inputs(start))
    choosing, acting = jax.random.split(key)
    recorded = jax.random.randint(choosing, (_RECORDED if agents > 1 else agents,), 0, agents)

    def decide(state: Any, inputs: Inputs, number: Array | int) -> tuple[Any, Inputs, Transitions]:
        action = explore(inputs, jax.random.fold_in(acting, number))
        state, reward, is_done = environment.step(state, jnp.clip(action, -1, 1))
        after = environment.inputs(state)
        is_real = jnp.isfinite(reward + inputs.sum() + after.sum())
        shared = (jnp.full(recorded.shape, v) for v in (jnp.float32(reward), is_done, is_real))
        transition = Transitions(
            inputs[recorded], action[recorded], next(shared), after[recorded], *shared
        )
        return state, after, select(is_real, transition, jax.tree.map(jnp.zeros_like, transition))

    def go_on(carry: tuple[Any, Inputs, Transitions, Array, Array]) -> Any:
        state, inputs, episode, number, _ = carry
        state, inputs, new = decide(state, inputs, number)
        episode = jax.tree.map(lambda all_, one: all_.at[number].set(one), episode, new)
        return state, inputs, episode, number + 1, (new.is_done | ~new.is_real).any()

    kinds = jax.eval_shape(decide, start, first_inputs, 0)[2]
    blank = jax.tree.map(lambda kind: jnp.zeros((decisions, *kind.shape), kind.dtype), kinds)
    first = start, first_inputs, blank, jnp.int32(0), is_done
    return lax.while_loop(lambda carry: (carry[3] < decisions) & ~carry[4], go_on, first)[2]
