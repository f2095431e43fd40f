"""Training a solver's policy on a set of problems."""

import dataclasses
import functools
import os
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from tqdm import tqdm

from unrolled_qp.engine import programs
from unrolled_qp.engine.arguments import positive_integer
from unrolled_qp.engine.batch import solve_batch
from unrolled_qp.engine.catalogue import SolverLike, resolve
from unrolled_qp.engine.solver import Solver
from unrolled_qp.engine.storage import settings_of
from unrolled_qp.learn import checkpoint as checkpoints
from unrolled_qp.learn import dataset
from unrolled_qp.learn.checkpoint import TrainingState
from unrolled_qp.learn.dataset import Examples
from unrolled_qp.learn.gradients import ESTIMATORS
from unrolled_qp.learn.losses import log_error
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Status

_VALIDATE_EVERY = 50


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Plan:
    steps: int
    depth: int
    batch_size: int
    learning_rate: float
    gradient: str

    @property
    def optimiser(self) -> optax.GradientTransformation:
        schedule = optax.linear_schedule(self.learning_rate, self.learning_rate / 50, self.steps)
        return optax.chain(optax.clip_by_global_norm(1), optax.adam(schedule))


def train(
    problems: QP | Iterable[QP],
    *,
    seed: int = 0,
    solver: SolverLike = None,
    steps: int = 3000,
    depth: int = 14,
    batch_size: int = 16,
    learning_rate: float = 0.007,
    gradient: str = "smoothed",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Solver:
    """A solver trained for problems like these. Training runs in float64, whatever JAX's flag.

    A fifth of the problems is held out, and the weights that solve those in the fewest steps are
    returned. Problems without a solution are named in a warning and left out.

    Args:
        problems: A batch, or a list of problems or batches. Their sizes may differ.
        seed: Fixes the split and the draws.
        solver: Where to start. None is "default".
        steps: The number of updates of the weights.
        depth: The number of solver steps that the loss unrolls.
        batch_size: The number of problems in an update.
        learning_rate: Adam's first rate. It falls linearly.
        gradient: "smoothed" perturbs the weights, and trains small policies best. "backprop"
            differentiates through the steps.
        checkpoint: A file that is kept up to date. The same call resumes from it.
        progress: Whether to show a bar on standard error.
    """
    plan = _Plan(
        positive_integer("steps", steps),
        positive_integer("depth", depth),
        positive_integer("batch_size", batch_size),
        float(learning_rate),
        gradient,
    )
    _check(plan, seed)
    start = resolve(solver)
    if not jax.tree.leaves(start):
        raise ValueError('This solver has no weights to train. Give one like "fast/svm", or None.')
    path = None if checkpoint is None else Path(checkpoint)

    with jax.enable_x64(True):
        batches = dataset.batches_of(problems)
        state = TrainingState(
            jnp.int32(0), start, plan.optimiser.init(start), start, jnp.array(0.0)
        )
        if path:
            run = dataclasses.asdict(plan) | {
                "seed": int(seed),
                "problems": checkpoints.fingerprint([batch.problems for batch in batches]),
                "solver": [settings_of(start), solver and checkpoints.fingerprint(start)],
            }
        resumed = checkpoints.restore(path, run, state) if path and path.exists() else None
        training, validation = dataset.split(dataset.with_references(batches), seed)
        first_score = _mean_steps(start, validation)
        state = resumed or state._replace(best_score=jnp.array(first_score))

        with _progress_bar(plan, state, progress) as bar:
            while True:
                if path:
                    checkpoints.save(path, run, state)
                if state.step == plan.steps:
                    break
                state, loss = _advance(plan, seed, state, training, validation)
                bar.set_postfix_str(f"loss {loss:.2f}, solver steps {state.best_score:.1f}", False)
                bar.update(int(state.step) - bar.n)
        if state.best_score >= 2 * start.budget:
            warnings.warn(
                f"The trained solver solves no held-out problem within {start.budget} steps, so "
                "the fallback will do the work. Try more steps, or a greater depth.",
                stacklevel=2,
            )
    return state.best_solver


def _check(plan: _Plan, seed: int) -> None:
    if plan.gradient not in ESTIMATORS:
        raise ValueError(f"gradient is {plan.gradient!r}. Give one of {list(ESTIMATORS)}.")
    if not 0 < plan.learning_rate < np.inf:
        raise ValueError(f"learning_rate is {plan.learning_rate}. Give a positive number.")
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**31:
        raise ValueError(f"seed is {seed!r}. Give an integer from 0 to 2**31 - 1.")


def _progress_bar(plan: _Plan, state: TrainingState, is_shown: bool) -> tqdm:
    return tqdm(
        desc="training",
        total=plan.steps,
        initial=int(state.step),
        disable=not is_shown,
        mininterval=0.2 if sys.stderr.isatty() else 5,
    )


def _advance(
    plan: _Plan,
    seed: int,
    state: TrainingState,
    training: list[Examples],
    validation: list[Examples],
) -> tuple[TrainingState, float]:
    """Updates the weights up to the next validation, and keeps them if they are the best."""
    sizes = np.array([len(group.problems) for group in training])
    solver, optimiser, losses = state.solver, state.optimiser, []
    last = min(int(state.step) + _VALIDATE_EVERY, plan.steps)
    for step in range(int(state.step), last):
        # Draws depend on the step alone, so a resumed run repeats an unbroken one exactly.
        rng = np.random.default_rng([seed, step])
        group = rng.choice(len(sizes), p=sizes / sizes.sum())
        members = rng.choice(sizes[group], plan.batch_size, replace=sizes[group] < plan.batch_size)
        solver, optimiser, loss = programs.call(
            _update, plan, solver, optimiser, training[group], members, rng.integers(2**31)
        )
        losses.append(loss)
    state = state._replace(step=jnp.int32(last), solver=solver, optimiser=optimiser)
    if (score := _mean_steps(solver, validation)) <= state.best_score:
        state = state._replace(best_solver=solver, best_score=jnp.array(score))
    return state, float(np.mean(losses))


def _update(
    plan: _Plan,
    solver: Solver,
    optimiser: optax.OptState,
    examples: Examples,
    members: Array,
    seed: Array,
) -> tuple[Solver, optax.OptState, Float[Array, ""]]:
    weights, rebuild = ravel_pytree(solver)
    problems, references = jax.tree.map(lambda array: array[members], examples)

    def losses(weights: Array) -> Array:
        loss = functools.partial(log_error, depth=plan.depth)
        return jax.vmap(loss)(jax.vmap(rebuild)(weights), problems, references)

    estimate = ESTIMATORS[plan.gradient]
    loss, gradient = estimate(losses, weights, plan.batch_size, jax.random.key(seed))
    updates, optimiser = plan.optimiser.update(rebuild(gradient), optimiser)
    return optax.apply_updates(solver, updates), optimiser, loss


def _mean_steps(solver: Solver, validation: list[Examples]) -> float:
    """Steps to the default tolerance. A problem not solved within the budget counts it twice."""
    counts = []
    for problems, _ in validation:
        solutions = solve_batch(problems, solver, max_iter=solver.budget, fallback=False)
        is_solved = np.asarray(solutions.status) == Status.SOLVED
        counts.append(np.where(is_solved, solutions.iterations, 2 * solver.budget))
    return float(np.concatenate(counts).mean())
