"""One update of the weights, down the gradient of a loss on the unrolled steps."""

import dataclasses
from typing import Any

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from unrolled_qp.engine import arguments
from unrolled_qp.engine.batching import programs, sharding
from unrolled_qp.engine.core import backends
from unrolled_qp.kkt import capacity
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.learn.data.sampling import Sample
from unrolled_qp.learn.measure import Measure
from unrolled_qp.learn.path import needs_reference
from unrolled_qp.learn.training import objectives
from unrolled_qp.learn.training.gradients import ESTIMATORS, Estimate
from unrolled_qp.learn.training.objectives import trained_part, with_trained_part
from unrolled_qp.learn.training.optimisers import Rate, adam, decaying, descended
from unrolled_qp.problem.layout import Layout
from unrolled_qp.problem.qp import QP
from unrolled_qp.solvers.solver import Solver

_CPU_MEMORY = 2**32  # bytes for the steps that a backward pass keeps
_SHARE_OF_ACCELERATOR = 0.25  # of its memory, for the same
_BYTES_PER_UNKNOWN = 2000  # in one step, with the activations of an LSTM


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Descent:
    """How `train` updates weights from a loss."""

    steps: int
    batch_size: int
    learning_rate: Rate
    gradient: str
    loss: Measure
    minimises_bound: bool
    is_on_cpu: bool  # an accelerator needs all the work that it can get at once
    own_optimiser: optax.GradientTransformation | None = None

    @property
    def optimiser(self) -> optax.GradientTransformation:
        if self.own_optimiser:
            return self.own_optimiser
        if self.minimises_bound:
            # Adam moves useless weights as far as useful ones, which inflates the KL divergence.
            schedule = decaying(self.learning_rate, self.steps)
            return optax.chain(optax.normalize_by_update_norm(), optax.sgd(schedule))
        return adam(self.learning_rate, self.steps)

    def needs_reference(self, problems: QP) -> bool:
        return needs_reference(self.loss.function, problems, self.loss.depth)

    def init_memory(self, solver: Solver, seed: int) -> optax.OptState:
        return self.optimiser.init(trained_part(solver))

    def losses_of(self, solver: Solver, examples: Examples) -> np.ndarray:
        return self.loss.of_each(solver, examples, jax.random.key(0))

    def update(
        self, solver: Solver, memory: optax.OptState, sample: Sample
    ) -> tuple[Solver, optax.OptState, Float[Array, ""]]:
        # Only the first program depends on the problems' layout.
        numbered = sample.examples, np.arange(self.batch_size)
        estimates = sharding.spread(_estimates, numbered, (self, solver, sample.seed))
        return programs.call(_descend, self, solver, memory, estimates, sample.total_problems)


def _estimates(numbered: tuple[Examples, Array], shared: tuple[Descent, Solver, Array]) -> Any:
    """Each problem's loss and gradient. Its number picks its noise, whichever device it is on."""
    (examples, numbers), (plan, solver, seed) = numbered, shared
    (weights, rebuild), key = ravel_pytree(trained_part(solver)), jax.random.key(seed)
    noise = jax.random.normal(key, (plan.batch_size, weights.size), weights.dtype)
    draws = arguments.keys_for(solver, jax.random.fold_in(key, 1), (plan.batch_size,))

    def estimate(member: tuple[Examples, Array]) -> Estimate:
        example, number = member

        def loss(weights: Array) -> Array:
            draw = None if draws is None else draws[number]
            return plan.loss.of_one(with_trained_part(solver, rebuild(weights)), example, draw)

        return ESTIMATORS[plan.gradient].of_one(loss, weights, noise[number], not plan.is_on_cpu)

    at_once = _problems_at_once(examples.problems, plan, solver.backend)
    return jax.lax.map(estimate, (examples, numbers), batch_size=at_once if at_once > 1 else None)


def _problems_at_once(problems: QP, plan: Descent, backend: str | None) -> int:
    """The largest chunk that fits in memory and divides the batch, so that it compiles once."""
    structure, is_large = backends.structure_of(Layout.of(problems)), backends.is_large(problems)
    each = plan.loss.depth * (_BYTES_PER_UNKNOWN * structure.size + 32 * structure.stored)
    if plan.is_on_cpu:
        most = 1.0 if is_large else _CPU_MEMORY / each
    else:
        # A large problem keeps one factor at a time, for each of the smoothed gradient's two runs.
        factors = 2 if is_large else max(plan.loss.depth, 2)
        backend = backend or backends.portable(problems)
        of_factors = factors * capacity.bytes_needed(structure, problems.q.dtype, backend)
        most = _SHARE_OF_ACCELERATOR * capacity.memory_limit() / (each + of_factors)
    return max(
        k for k in range(1, len(problems) + 1) if len(problems) % k == 0 and k <= max(most, 1)
    )


def _descend(
    plan: Descent, solver: Solver, memory: optax.OptState, estimates: Any, total_problems: Array
) -> tuple[Solver, optax.OptState, Float[Array, ""]]:
    weights, rebuild = ravel_pytree(trained_part(solver))

    def regulariser(weights: Array) -> Array:
        return objectives.regulariser(with_trained_part(solver, rebuild(weights)), total_problems)

    loss, gradient = ESTIMATORS[plan.gradient].combine(*estimates)
    gradient += jax.grad(regulariser)(weights)
    part, memory = descended(plan.optimiser, rebuild(weights), rebuild(gradient), loss, memory)
    return with_trained_part(solver, part), memory, loss
