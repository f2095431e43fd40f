"""Training a solver's policy on a set of problems."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from unrolled_qp.learn import checkpoint as checkpoints
from unrolled_qp.learn import losses
from unrolled_qp.learn.data import dataset, layouts, sources
from unrolled_qp.learn.data.dataset import Batch, Examples, Sample
from unrolled_qp.learn.data.digests import digests_of_problems
from unrolled_qp.learn.pac_bayes.certify import require_unseen
from unrolled_qp.learn.progress import progress_bar
from unrolled_qp.learn.training import objectives, processes
from unrolled_qp.learn.training.settings import Plan, plan_for, settings_for
from unrolled_qp.learn.training.updates import Descent
from unrolled_qp.problem import integers
from unrolled_qp.solvers.catalogue import SolverLike, resolve
from unrolled_qp.solvers.record import Record
from unrolled_qp.solvers.solver import Solver
from unrolled_qp.solvers.storage import settings_of

_VALIDATE_EVERY = 50


class _State(NamedTuple):
    step: Int32[Array, ""]
    solver: Solver
    optimiser: Any
    best_solver: Solver
    best_score: Float[Array, ""]


def train(
    problems: dataset.Problems,
    *,
    seed: int = 0,
    solver: SolverLike = None,
    loss: str | losses.Loss | None = None,
    steps: int = 3000,
    depth: int | None = None,
    batch_size: int = 16,
    learning_rate: float | None = None,
    gradient: str | None = None,
    eps_abs: float | None = None,
    penalty: Any = None,
    warm_start: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Solver:
    """A solver trained for problems like these. Training runs in float64, whatever JAX's flag.

    A fifth of the problems is held out, and the weights that solve those in the fewest steps are
    returned. A stochastic solver is trained on its PAC-Bayes bound instead, with all the problems.
    `loss`, `depth`, `learning_rate` and `gradient` default to what suits the policy.

    Each update is shared among all devices. Under `jax.distributed`, every process makes this call.

    Args:
        problems: A batch, or a list or dictionary of problems or batches, whose sizes and patterns
            may differ. Any other iterable of those is a stream, which need not fit in memory or
            end.
        seed: Fixes the split and the draws.
        solver: The solver to start from. None is "default".
        loss: A name, or a function from the path on one problem to a number. If it needs reference
            solutions, problems without one are named in a warning and left out.
        steps: The number of updates of the weights.
        depth: The number of solver steps that the loss unrolls, or of decisions in an episode.
        batch_size: The number of problems in an update.
        learning_rate: Adam's initial rate, or a posterior's initial step in units of its `std`.
            It decays linearly.
        gradient: "smoothed" perturbs the weights, and trains small policies best. "backprop"
            differentiates through the steps. "td3" and "ppo" train an actor from its reward, and
            take no `loss`.
        eps_abs: The tolerance to which held-out problems and episodes are solved. None is the
            default of `solve`.
        penalty: As in `solve_batch`, to learn the l1 problems. With a list of problems, it is one
            number or a list with an entry for each item.
        warm_start: As in `solve_batch`, to learn from those starts. With a list of problems, it is
            a list too.
        checkpoint: A file that is kept up to date. The same call resumes from it.
        progress: Whether to show a bar on standard error.
    """
    start, seed = resolve(solver), integers.seed(seed)
    given = {"loss": loss, "depth": depth, "gradient": gradient, "learning_rate": learning_rate}
    settings: dict[str, Any] = settings_for(start, given) | {
        "steps": integers.positive("steps", steps),
        "batch_size": integers.positive("batch_size", batch_size),
    }
    plan = plan_for(start, eps_abs, **settings)
    path = None if checkpoint is None else Path(checkpoint)

    with jax.enable_x64(True), jax.set_mesh(None):  # updates have a mesh of their own
        batches, stream = sources.opened(problems, penalty, warm_start)
        seen = _seen_after(start, batches, stream)
        state = _State(jnp.int32(0), start, plan.init_memory(start, seed), start, jnp.array(0.0))
        if path or jax.process_count() > 1:
            run = settings | {
                "loss": losses.name_of(settings["loss"]),
                "eps_abs": None if eps_abs is None else float(eps_abs),
                "seed": seed,
                "problems": checkpoints.fingerprint([batch.problems for batch in batches]),
                "penalty": _fingerprint([batch.penalty for batch in batches]),
                "warm_start": _fingerprint([batch.start for batch in batches]),
                "solver": [settings_of(start), solver and checkpoints.fingerprint(start)],
            }
            processes.require_alike(run | {"checkpoint": path is None})
        resumed = _resumed(path, run, state) if path else None
        is_supervised = any(plan.needs_reference(batch.problems) for batch in batches)
        # A bound is about the problems as they are, and padding changes the steps a little.
        batches = batches if start.posterior else layouts.merged(batches)
        examples = dataset.usable_examples(batches, is_supervised)
        training, score = _training_set_and_score(plan, start, examples, seed, eps_abs)
        del batches, examples
        first_score = score(start)
        state = resumed or state._replace(best_score=jnp.array(first_score))

        def groups_at(step: int) -> list[Examples]:
            streamed = stream and stream.kept_after((step + 1) * plan.batch_size, is_supervised)
            return training + (streamed or [])

        is_shown = progress and processes.is_first()
        with progress_bar("training", int(state.step), plan.steps, is_shown) as bar:
            aim = "bound" if start.posterior else "solver steps"
            while True:
                if path and processes.is_first():
                    checkpoints.save(path, run, state)
                if state.step == plan.steps:
                    break
                state, mean_loss = _advance(plan, seed, state, groups_at, score)
                bar.set_postfix_str(f"loss {mean_loss:.2f}, {aim} {state.best_score:.3g}", False)
                bar.update(int(state.step) - bar.n)
        if stream:
            groups_at(plan.steps - 1)  # a run that resumed at its end has read nothing yet
            seen |= stream.seen
        if not start.posterior and state.best_score >= 2 * start.budget:
            warnings.warn(
                f"The trained solver solves no held-out problem within {start.budget} steps, so "
                "the fallback will do the work. Try more steps, or a greater depth.",
                stacklevel=2,
            )
    return dataclasses.replace(state.best_solver, record=Record(seen))


def _resumed(path: Path, run: dict[str, Any], first: _State) -> _State | None:
    """Only the first process reads the file, so the machines need not share a disk."""
    if not processes.of_first(np.array(path.exists())):
        return None
    state = checkpoints.restore(path, run, first) if processes.is_first() else first
    return processes.of_first(state)


def _fingerprint(optional: list[Any]) -> str | None:
    return checkpoints.fingerprint(optional) if jax.tree.leaves(optional) else None


def _seen_after(
    start: Solver, batches: list[Batch], stream: sources.Stream | None
) -> frozenset[int]:
    """A posterior may see the problems that it is certified on. A policy's own weights may not."""
    if not start.posterior:
        return start.record.seen.union(*(digests_of_problems(b.problems) for b in batches))
    if stream:
        raise ValueError("A stochastic solver's bound counts its problems. Give them as a list.")
    require_unseen(start, batches)
    return start.record.seen


def _training_set_and_score(
    plan: Plan, start: Solver, examples: list[Examples], seed: int, eps_abs: float | None
) -> tuple[list[Examples], Callable[[Solver], float]]:
    training, validation = dataset.split(examples, seed)
    if not start.posterior:
        return training, lambda solver: objectives.mean_steps(solver, validation, eps_abs)
    assert isinstance(plan, Descent)
    count = sum(len(group.problems) for group in examples)
    return examples, lambda solver: objectives.estimated_bound(solver, validation, plan.loss, count)


def _advance(
    plan: Plan,
    seed: int,
    state: _State,
    groups_at: Callable[[int], list[Examples]],
    score: Callable[[Solver], float],
) -> tuple[_State, float]:
    """Updates the weights up to the next validation, and keeps them if they are the best."""
    solver, optimiser, values = state.solver, state.optimiser, []
    last = min(int(state.step) + _VALIDATE_EVERY, plan.steps)
    for step in range(int(state.step), last):
        # Draws depend on the step alone, so a resumed run repeats an unbroken one exactly.
        rng = np.random.default_rng([seed, step])
        training = groups_at(step)
        sizes = np.array([len(group.problems) for group in training])
        group = rng.choice(len(sizes), p=sizes / sizes.sum())
        members = rng.choice(sizes[group], plan.batch_size, replace=sizes[group] < plan.batch_size)
        sample = Sample(training[group].select(members), sizes.sum(), rng.integers(2**31))
        solver, optimiser, loss = plan.update(solver, optimiser, sample)
        values.append(loss)
    state = state._replace(step=jnp.int32(last), solver=solver, optimiser=optimiser)
    if (new_score := score(solver)) <= state.best_score:
        state = state._replace(best_solver=solver, best_score=jnp.array(new_score))
    return state, float(np.mean(values))
