"""Policies for reinforcement learning, which choose an action every few steps."""

import abc
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float, Float32, Int32

from unrolled_qp.policies.base import Policy
from unrolled_qp.policies.networks import FROZEN_AFTER, small_weights
from unrolled_qp.problem.branching import renewed

Action = Float32[Array, "agents outputs"]  # within -1 and 1


class Perceptron(nnx.Module):
    """`sizes` are those of the input, the hidden layers and the output, which starts near zero."""

    def __init__(self, sizes: tuple[int, ...], activation: Callable, rngs: nnx.Rngs) -> None:
        pairs = itertools.pairwise(sizes[:-1])
        self.hidden = nnx.List([nnx.Linear(*pair, rngs=rngs) for pair in pairs])
        self.output = nnx.Linear(*sizes[-2:], kernel_init=small_weights, rngs=rngs)
        self.sizes, self.activation = sizes, activation

    def __call__(self, inputs: Float32[Array, "*rows inputs"]) -> Float32[Array, "*rows outputs"]:
        for layer in self.hidden:
            inputs = self.activation(layer(inputs))
        return self.output(inputs)

    def act(self, inputs: Float32[Array, "agents inputs"]) -> Action:
        return jnp.tanh(self(inputs))


class Decision(NamedTuple):
    action: Action
    age: Int32[Array, ""]  # the steps since it was chosen
    number: Int32[Array, ""]  # how many came before it


class Outcome(NamedTuple):
    """What followed one decision."""

    before: Any  # the method's observations
    after: Any
    steps: Int32[Array, ""]
    is_solved: Bool[Array, ""]


class Actor(Policy):
    """One or more agents, which share a network and a reward. An action holds until the next."""

    network: eqx.AbstractVar[Perceptron]

    @abc.abstractmethod
    def first_action(self, observation: Any) -> Action:
        """The action before the first decision."""

    @abc.abstractmethod
    def is_due(self, observation: Any, age: Int32[Array, ""]) -> Bool[Array, ""]:
        """Whether to decide anew, `age` steps after the last time."""

    @abc.abstractmethod
    def inputs(self, observation: Any, last: Action) -> Float32[Array, "agents inputs"]: ...

    @abc.abstractmethod
    def parameters(self, observation: Any, action: Action) -> Any:
        """The method's parameters that an action stands for."""

    def reward(self, outcome: Outcome, share_trained: Float[Array, ""]) -> Float[Array, ""]:
        """By default, each decision costs one until the problem is solved."""
        return jnp.where(outcome.is_solved, 0.0, -1.0)

    def init(self, observation: Any) -> Decision:
        return Decision(self.first_action(observation), jnp.int32(0), jnp.int32(0))

    def __call__(self, observation: Any, carry: Decision) -> tuple[Any, Decision]:
        def decide() -> Decision:
            action = self.network.act(self.inputs(observation, carry.action))
            return Decision(action, jnp.int32(0), carry.number + 1)

        is_due = self.is_due(observation, carry.age) & (carry.number < FROZEN_AFTER)
        decision = renewed(is_due, decide, carry)
        parameters = self.parameters(observation, decision.action)
        return parameters, decision._replace(age=decision.age + 1)
