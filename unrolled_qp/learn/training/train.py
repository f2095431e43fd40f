"""Training a solver on a set of problems."""

import dataclasses
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
from jaxtyping import DTypeLike

from unrolled_qp.learn import checkpoint as checkpoints
from unrolled_qp.learn import losses
from unrolled_qp.learn.data import dataset, layouts, sampling, sources
from unrolled_qp.learn.data.dataset import Batch, Examples
from unrolled_qp.learn.data.digests import digests_of_problems
from unrolled_qp.learn.data.host import runs_in_kernel
from unrolled_qp.learn.pac_bayes.certify import require_unseen
from unrolled_qp.learn.progress import progress_bar
from unrolled_qp.learn.training import family, in_kernel, loop, objectives, processes, resuming
from unrolled_qp.learn.training.settings import (
    Plan,
    chosen_from_data,
    plan_for,
    precision_of,
    settings_for,
)
from unrolled_qp.learn.training.summary import summary
from unrolled_qp.learn.training.updates import Descent
from unrolled_qp.problem import integers
from unrolled_qp.solvers.catalogue import SolverLike, resolve
from unrolled_qp.solvers.record import Record
from unrolled_qp.solvers.solver import Solver
from unrolled_qp.solvers.start import is_own


def train(
    problems: dataset.Problems,
    *,
    seed: int = 0,
    solver: SolverLike = None,
    loss: str | losses.Loss | None = None,
    steps: int | None = None,
    depth: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    gradient: str | None = None,
    eps_abs: float | None = None,
    penalty: Any = None,
    warm_start: Any = None,
    learn_start: bool = True,
    dtype: DTypeLike = "float64",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Solver:
    """A solver trained for problems like these.

    A fifth of the problems is held out, and the weights that solve those in the fewest steps are
    returned. A stochastic solver is trained on its PAC-Bayes bound instead, with all the problems.
    `loss`, `depth`, `learning_rate` and `gradient` default to what suits the policy. The `fast`
    policy is trained in the kernel, and then also gets a start and a budget, if those save time.

    An update in JAX is shared among all devices. Under `jax.distributed`, every process makes
    this call.

    Args:
        problems: A batch, or a list or dictionary of problems or batches, whose sizes and patterns
            may differ. Any other iterable of those is a stream, which need not fit in memory or
            end.
        seed: Fixes the split and the draws.
        solver: The solver to start from. None is "default".
        loss: A name, or a function from the path on one problem to a number. If it needs reference
            solutions, problems without one are named in a warning and left out.
        steps: The number of updates of the weights. None is 3000, or in the kernel as many of 600
            as take about half a minute.
        depth: The number of solver steps that the loss unrolls, or of decisions in an episode.
        batch_size: The number of problems in an update. None is 16, or 64 in the kernel.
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
        learn_start: Whether training in the kernel may add a start, or replace a learned one.
        dtype: The precision of the updates, "float64" or "float32", whatever JAX's flag.
            Reference solutions and validation are always in float64.
        checkpoint: A file that is kept up to date. The same call resumes from it.
        progress: Whether to show a bar, and at the end what was gained, on standard error.
    """
    began, initial, seed = time.perf_counter(), resolve(solver), integers.seed(seed)
    learned = None if is_own(initial.start) else initial.start
    start = dataclasses.replace(initial, start=None) if learned else initial
    path = None if checkpoint is None else Path(checkpoint)
    given = {"loss": loss, "depth": depth, "gradient": gradient, "learning_rate": learning_rate}
    given |= {"steps": steps, "batch_size": batch_size, "dtype": precision_of(dtype).name}
    settings_for(start, given, suits_kernel=True)  # so that a bad option is reported first

    with jax.enable_x64(True), jax.set_mesh(None):  # updates have a mesh of their own
        batches, stream = sources.opened(problems, penalty, warm_start)
        seen = _seen_after(start, batches, stream)
        suits_kernel = all(runs_in_kernel(start, batch.problems) for batch in batches)
        settings = settings_for(start, given, suits_kernel and not resuming.was_in_jax(path))
        run = None
        if path or jax.process_count() > 1:
            run = resuming.run_of(settings, eps_abs, seed, batches, start, solver is not None)
            processes.require_alike(run | {"checkpoint": path is None})
        examples, is_supervised = _examples(batches, start, settings, eps_abs)
        del batches
        training, validation = dataset.split(examples, seed)
        training = examples if start.posterior else training
        plan = plan_for(start, eps_abs, **chosen_from_data(settings, start, validation, eps_abs))
        score = _score_for(plan, start, examples, validation, eps_abs)
        first_score = score(start)
        state = loop.State.first(plan, start, seed, first_score)
        state = resuming.resumed(path, run, state) if path and run else state

        def groups_at(step: int) -> list[Examples]:
            streamed = stream and stream.kept_after((step + 1) * plan.batch_size, is_supervised)
            return training + (streamed or [])

        def save() -> None:
            if path and run and processes.is_first():
                checkpoints.save(path, run, state)

        is_in_kernel = isinstance(plan, in_kernel.KernelDescent)
        room = 0 if is_in_kernel else sampling.room_on_device()
        sampler = sampling.Sampler(plan.batch_size, seed, precision_of(dtype), room)
        is_shown, aim = progress and processes.is_first(), "bound" if start.posterior else "steps"
        with progress_bar("training", int(state.step), plan.steps, is_shown) as bar:
            save()
            for later, mean_loss in loop.validations(plan, sampler, state, groups_at, score):
                state = later
                save()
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

        best = state.best_solver
        if is_in_kernel and state.best_score < first_score:
            best = family.with_best_budget(best, validation, eps_abs)
        learn_start = learn_start and not (is_in_kernel and in_kernel.has_diverged(state.solver))
        if isinstance(plan, in_kernel.KernelDescent) and learn_start:
            best = family.with_start(best, learned, examples, plan, seed)
        elif learned:
            best = dataclasses.replace(best, start=learned)
        best = dataclasses.replace(jax.device_put(best), record=Record(seen))
        if is_shown:
            seconds = time.perf_counter() - began
            print(summary(initial, best, validation, eps_abs, seconds), file=sys.stderr)
    return best


def _examples(
    batches: list[Batch], start: Solver, settings: dict[str, Any], eps_abs: float | None
) -> tuple[list[Examples], bool]:
    """The usable problems, and whether each needs a reference solution to be so."""
    if settings["loss"] == in_kernel.LOSS:  # which would learn nothing from one without a solution
        usable = dataset.usable_examples(batches, is_supervised=True)
        return [group._replace(references=None) for group in usable], True
    plan: Any = plan_for(start, eps_abs, **settings)
    is_supervised = any(plan.needs_reference(batch.problems) for batch in batches)
    # A bound is about the problems as they are, and padding changes the steps a little.
    batches = batches if start.posterior else layouts.merged(batches)
    return dataset.usable_examples(batches, is_supervised), is_supervised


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


def _score_for(
    plan: Plan,
    start: Solver,
    examples: list[Examples],
    validation: list[Examples],
    eps_abs: float | None,
) -> loop.Score:
    if not start.posterior:
        return lambda solver: objectives.mean_steps(solver, validation, eps_abs)
    assert isinstance(plan, Descent)
    count = sum(len(group.problems) for group in examples)
    return lambda solver: objectives.estimated_bound(solver, validation, plan.loss, count)
