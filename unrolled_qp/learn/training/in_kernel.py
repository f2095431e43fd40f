"""Training the `fast` policy on whole solves in the kernel, which compiles nothing for a problem.

The smoothed gradient needs only forward runs. So its loss can be what a solve really costs.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from unrolled_qp.definitions.operands import WEIGHTS
from unrolled_qp.engine.status.termination import is_success
from unrolled_qp.learn.data import effort
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.learn.data.sampling import Sample
from unrolled_qp.learn.training.gradients import NOISE
from unrolled_qp.learn.training.optimisers import Rate, adam, descended
from unrolled_qp.solvers.solver import Solver

LOSS = "time"
LEARNING_RATE = 0.03
BATCH_SIZE = 64  # since Python takes a millisecond or two for each update

_LEAST_UPDATES, _MOST_UPDATES = 100, 600
_WORK = 4e10  # of all updates, which takes one core about half a minute
_LEAST_DEPTH = 10
# The error is a mean, so the termination test asks for about two more digits of it.
_SPARE_DIGITS, _MOST_DIGITS, _LEAST_ERROR = 2, 14, 1e-12
_STEPS_AFTER_FAILURE = 10
_HUGE_WEIGHT = 1e6


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class KernelDescent:
    """How `train` updates weights from the time that solves take."""

    steps: int
    batch_size: int
    learning_rate: Rate
    depth: int
    eps_abs: float
    own_optimiser: optax.GradientTransformation | None = None

    @property
    def optimiser(self) -> optax.GradientTransformation:
        return self.own_optimiser or optax.flatten(adam(self.learning_rate, self.steps))

    def init_memory(self, solver: Solver, seed: int) -> optax.OptState:
        return self.optimiser.init(solver)

    def losses_of(self, solver: Solver, examples: Examples) -> np.ndarray:
        return _time(effort.run(solver, examples, self.eps_abs, self.depth), self.eps_abs)

    def update(
        self, solver: Solver, memory: optax.OptState, sample: Sample
    ) -> tuple[Solver, optax.OptState, float]:
        leaves, structure = jax.tree.flatten(solver)
        weights, rng = _flat(leaves), np.random.default_rng(sample.seed)
        noise = rng.standard_normal((self.batch_size, weights.size), np.float32)
        # The two runs of a problem are neighbours, so that they share a SIMD vector.
        pairs = (weights + NOISE * np.stack([noise, -noise], axis=1)).reshape(-1, weights.size)
        twice = sample.examples.select(np.repeat(np.arange(self.batch_size), 2))
        of_each = dict(zip(sorted(WEIGHTS.members), _shaped(pairs, leaves), strict=True))
        losses = _time(effort.run(solver, twice, self.eps_abs, self.depth, of_each), self.eps_abs)
        slopes = (losses[::2] - losses[1::2]).astype(np.float32) / (2 * NOISE)
        gradient, loss = slopes @ noise / self.batch_size, losses.mean()
        moved, memory = _descend(self, solver, gradient, loss, memory)
        return jax.tree.unflatten(structure, map(np.asarray, moved)), memory, float(loss)


def depth_for(solver: Solver, groups: list[Examples], eps_abs: float) -> int:
    """Half as many again as nine in ten problems take now."""
    steps = np.concatenate(
        [effort.run(solver, g, eps_abs, solver.budget).flexqp_steps for g in groups]
    )
    return min(max(math.ceil(1.5 * np.quantile(steps, 0.9)), _LEAST_DEPTH), solver.budget)


def updates_for(solver: Solver, groups: list[Examples], eps_abs: float, batch_size: int) -> int:
    """Fewer for problems that are slow to solve."""
    counts = [len(group.problems) for group in groups]
    steps = [effort.run(solver, g, eps_abs, solver.budget).flexqp_steps.mean() + 2 for g in groups]
    work = np.average(np.multiply(steps, list(map(effort.step_work, groups))), weights=counts)
    return int(np.clip(round(_WORK / (2 * batch_size * work), -1), _LEAST_UPDATES, _MOST_UPDATES))


def has_diverged(solver: Solver) -> bool:
    """Such a run learns no start either, so that its caller gets the starting solver back."""
    return not all(np.all(np.abs(leaf) < _HUGE_WEIGHT) for leaf in jax.tree.leaves(solver))


def _time(run: effort.Run, eps_abs: float) -> np.ndarray:
    """The root of each solve's cost in steps, which weighs slow solves more than a log would.

    A step costs one more for each digit that its iterate lacks, which tells apart two runs of the
    same length. A run that needs the fallback stays at its best iterate until past the depth.
    """
    goal = max(eps_abs, _LEAST_ERROR) / 10**_SPARE_DIGITS
    digits = np.clip(np.log10(np.maximum(run.trace.errors / goal, 1)), 0, _MOST_DIGITS)
    lacking = np.nan_to_num(digits, nan=_MOST_DIGITS).min(axis=1)
    has_stalled = ~is_success(np.asarray(run.solutions.status)) | run.solutions.used_fallback
    steps_left = has_stalled * (digits.shape[1] - run.flexqp_steps + _STEPS_AFTER_FAILURE)
    steps = effort.BEFORE_AND_AFTER + run.flexqp_steps + np.nansum(digits, axis=1)
    return np.sqrt(steps + steps_left * (1 + lacking)) / 2


@jax.jit
def _descend(plan: KernelDescent, solver: Solver, gradient: Array, loss: Any, memory: Any) -> Any:
    rebuild = ravel_pytree(solver)[1]
    solver, memory = descended(plan.optimiser, solver, rebuild(gradient), loss, memory)
    return jax.tree.leaves(solver), memory


def _flat(leaves: list[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(leaf)) for leaf in leaves], dtype=np.float32)


def _shaped(flat: np.ndarray, leaves: list[Any]) -> list[np.ndarray]:
    """Along the last axis."""
    parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves[:-1]]), axis=-1)
    return [p.reshape(*flat.shape[:-1], *leaf.shape) for p, leaf in zip(parts, leaves, strict=True)]
