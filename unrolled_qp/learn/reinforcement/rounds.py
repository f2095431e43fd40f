"""One round of reinforcement learning: episodes on a few problems, and learning from them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, PRNGKeyArray

from unrolled_qp.engine.batching import programs, sharding
from unrolled_qp.engine.batching.groups import in_groups
from unrolled_qp.engine.core.preparation import prepare
from unrolled_qp.engine.status.tolerance import Tolerance
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.learn.data.sampling import Sample
from unrolled_qp.learn.reinforcement.environment import SolverEnvironment
from unrolled_qp.learn.reinforcement.episodes import Algorithm, Transitions, play
from unrolled_qp.learn.reinforcement.ppo import PPO
from unrolled_qp.learn.reinforcement.td3 import TD3
from unrolled_qp.policies.actor import Actor
from unrolled_qp.problem.qp import QP
from unrolled_qp.solvers.solver import Solver

ALGORITHMS: dict[str, Callable[[int, float], Algorithm]] = {"td3": TD3, "ppo": PPO}


class _Memory(NamedTuple):
    algorithm: Any
    rounds: Int32[Array, ""]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rounds:
    """How `train` updates an actor from rewards."""

    steps: int
    batch_size: int
    algorithm: Algorithm
    decisions: int  # the most in an episode
    tolerances: tuple[float, float]

    def needs_reference(self, problems: QP) -> bool:
        return False

    def init_memory(self, solver: Solver, seed: int) -> _Memory:
        memory = self.algorithm.init(_actor_of(solver).network, jax.random.key(seed))
        return _Memory(memory, jnp.int32(0))

    def update(
        self, solver: Solver, memory: _Memory, sample: Sample
    ) -> tuple[Solver, _Memory, Float[Array, ""]]:
        """The reported loss is minus the mean return of an episode."""
        # Only the first program depends on the problems' size and pattern.
        numbered = sample.examples, np.arange(self.batch_size)
        episodes = sharding.spread(_play_each, numbered, (self, solver, memory, sample.seed))
        return programs.call(_learn, self, solver, memory, episodes, sample.seed)


def _actor_of(solver: Solver) -> Actor:
    assert isinstance(solver.policy, Actor)
    return solver.policy


def _play_each(numbered: tuple[Examples, Array], shared: Any) -> Transitions:
    (examples, numbers), (rounds, solver, memory, seed) = numbered, shared

    def play_one(data: tuple[Examples, Array], shared: tuple[Solver, _Memory]) -> Transitions:
        (example, bits), (solver, memory) = data, shared
        actor = _actor_of(solver)
        prepared = prepare(example.problems, example.penalty, example.start, solver.backend)
        tolerance = Tolerance.of(prepared.problem, *jnp.array(rounds.tolerances))
        share = memory.rounds / rounds.steps
        environment = SolverEnvironment(solver.method, actor, prepared, tolerance, share)
        explore = rounds.algorithm.explorer(actor.network, memory.algorithm)
        return play(environment, explore, rounds.decisions, jax.random.key(bits))

    seeds = jax.random.bits(jax.random.key(seed), (rounds.batch_size,))[numbers]
    return jax.vmap(lambda data: in_groups(play_one, data, (solver, memory)))((examples, seeds))


def _learn(
    rounds: Rounds, solver: Solver, memory: _Memory, episodes: Transitions, seed: Array
) -> tuple[Solver, _Memory, Float[Array, ""]]:
    loss = -episodes.reward[..., 0].sum(axis=1).mean()
    key: PRNGKeyArray = jax.random.fold_in(jax.random.key(seed), 1)
    network, learned = rounds.algorithm.learn(
        _actor_of(solver).network, memory.algorithm, episodes, key
    )
    solver = eqx.tree_at(lambda s: s.policy.network, solver, network)
    return solver, _Memory(learned, memory.rounds + 1), loss
