"""How fast the regularised interior-point method lowers its three proximal weights.

From Bertoncini et al., "Reinforcement learning for online hyperparameter tuning in convex
quadratic programming".
"""

from typing import ClassVar

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float, Float32, Int32

from unrolled_qp.methods import regularised
from unrolled_qp.methods.regularised import Observation, Parameters
from unrolled_qp.policies.actor import Action, Actor, Outcome, Perceptron
from unrolled_qp.policies.base import Policy, TrainingDefaults
from unrolled_qp.policies.constants import Span, constant
from unrolled_qp.policies.networks import stacked

_LEAST, _MOST = 0.05, 0.95
_C_PERF = 23
_STAGES = 6  # of the curriculum in table 4


class FixedDecay(Policy):
    """Constant factors by which the proximal weights of `RegularisedInteriorPoint` fall.

    Attributes:
        x: The factor for the weight on the variables.
        y: The factor for the weight on the equalities' multipliers.
        z: The factor for the weight on the inequalities' multipliers.
    """

    method: ClassVar = regularised.RegularisedInteriorPoint
    x: float = constant(0.15, Span(_LEAST, _MOST, below=1))
    y: float = constant(0.15, Span(_LEAST, _MOST, below=1))
    z: float = constant(0.15, Span(_LEAST, _MOST, below=1))

    def __call__(self, observation: Observation, carry: None) -> tuple[Parameters, None]:
        return Parameters(jnp.array([self.x, self.y, self.z])), None


class LearnedDecay(Actor):
    """Learns the three factors of `FixedDecay`, anew after each subproblem. `train` uses PPO.

    Args:
        seed: Draws the initial weights.
    """

    method: ClassVar = regularised.RegularisedInteriorPoint
    training_defaults: ClassVar = TrainingDefaults(depth=25, gradient="ppo", learning_rate=0.003)
    network: Perceptron

    def __init__(self, seed: int = 0) -> None:
        self.network = Perceptron((4, 25, 25, 3), jnp.tanh, nnx.Rngs(seed))

    def first_action(self, observation: Observation) -> Action:
        return jnp.zeros((1, 3), jnp.float32)

    def is_due(self, observation: Observation, age: Int32[Array, ""]) -> Bool[Array, ""]:
        return observation.is_between_subproblems

    def inputs(self, observation: Observation, last: Action) -> Float32[Array, "1 4"]:
        return stacked(*(entry / 5 - 1.5 for entry in _state(observation)))[None]

    def parameters(self, observation: Observation, action: Action) -> Parameters:
        return Parameters(_LEAST * (_MOST / _LEAST) ** ((action[0] + 1) / 2))

    def reward(self, outcome: Outcome, share_trained: Float[Array, ""]) -> Float[Array, ""]:
        """Equations 15 to 17, each in the stages of training that table 4 gives it."""
        before, after = _state(outcome.before)[:2], _state(outcome.after)[:2]
        balance = -jnp.tanh(jnp.abs(after[0] - after[1]))
        progress = jnp.tanh(after - before).sum()
        effort = 1 - jnp.exp(outcome.steps / _C_PERF)
        stage = 1 + jnp.floor(_STAGES * share_trained)
        return jnp.where(stage <= 2, balance + progress, 0) + jnp.where(stage >= 2, effort, 0)


def _state(seen: Observation) -> Float[Array, " 4"]:
    """Equation 12."""
    floored = seen.primal + 1e-9, seen.dual + 1e-9, seen.nu + 1e-17, seen.epsilon + 1e-9
    return -jnp.log(jnp.stack(floored))
