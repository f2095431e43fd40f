"""Training a solver on a set of problems."""

import dataclasses
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import optax
from jaxtyping import DTypeLike

from unrolled_qp.learn import checkpoint as checkpoints
from unrolled_qp.learn import losses
from unrolled_qp.learn.data import dataset, sampling, sources
from unrolled_qp.learn.data.host import runs_in_kernel
from unrolled_qp.learn.progress import progress_bar
from unrolled_qp.learn.training import family, loop, optimisers, processes, resuming
from unrolled_qp.learn.training.in_kernel import KernelDescent, has_diverged
from unrolled_qp.learn.training.sets import Sets, seen_after
from unrolled_qp.learn.training.settings import (
    chosen_from_data,
    plan_for,
    precision_of,
    settings_for,
)
from unrolled_qp.learn.training.summary import summary, warn_if_useless
from unrolled_qp.learn.training.validation import metrics_for, selected_metric, validation_batches
from unrolled_qp.problem import integers
from unrolled_qp.solvers.catalogue import SolverLike, resolve
from unrolled_qp.solvers.solver import Solver, has_stale_record, with_record
from unrolled_qp.solvers.start import LearnedStart, is_own

Callback = Callable[[int, dict[str, float], Solver], Any]


def train(
    problems: dataset.Problems,
    *,
    seed: int = 0,
    solver: SolverLike = None,
    loss: str | losses.Loss | None = None,
    steps: int | None = None,
    depth: int | None = None,
    batch_size: int | None = None,
    learning_rate: optimisers.Rate | None = None,
    optimizer: optax.GradientTransformation | None = None,
    gradient: str | None = None,
    eps_abs: float | None = None,
    penalty: Any = None,
    warm_start: Any = None,
    validation: Any = None,
    select: str = "steps",
    callback: Callback | None = None,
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
            A number decays linearly, and an Optax schedule is used as it is.
        optimizer: Any Optax transformation, in place of Adam and `learning_rate`.
        gradient: "smoothed" perturbs the weights, and trains small policies best. "backprop"
            differentiates through the steps. "td3" and "ppo" train an actor from its reward, and
            take no `loss`.
        eps_abs: The tolerance to which held-out problems and episodes are solved. None is the
            default of `solve`.
        penalty: As in `solve_batch`, to learn the l1 problems. With a list of problems, it is one
            number or a list with an entry for each item.
        warm_start: As in `solve_batch`, to learn from those starts. With a list of problems, it is
            a list too.
        validation: The problems to hold out, in place of a fifth of `problems`. To give them
            their own `penalty` or `warm_start`, pass `dict(problems=..., penalty=...)`.
        select: Which weights to return: those with the fewest "steps" or the least "loss" on the
            held-out problems, or the "last".
        callback: `callback(step, metrics, solver)` is called after each validation, every 50
            updates. `metrics` has "loss", "validation_steps" and "validation_loss". Training stops
            if it returns True.
        learn_start: Whether training in the kernel may add a start, or replace a learned one.
        dtype: The precision of the updates, "float64" or "float32", whatever JAX's flag.
            Reference solutions and validation are always in float64.
        checkpoint: A file that is kept up to date. The same call resumes from it, also with more
            `steps`, and `load_solver` opens it.
        progress: Whether to show a bar, and at the end what was gained, on standard error.
    """
    began, initial, seed = time.perf_counter(), resolve(solver), integers.seed(seed)
    learned = None if is_own(initial.start) else initial.start
    start = dataclasses.replace(initial, start=None) if learned else initial
    path = None if checkpoint is None else Path(checkpoint)
    given = {"loss": loss, "depth": depth, "gradient": gradient, "learning_rate": learning_rate}
    given |= {"steps": steps, "batch_size": batch_size, "dtype": precision_of(dtype).name}
    given |= {"optimizer": optimizer}
    # So that a bad option is reported first.
    aim = selected_metric(select, start, settings_for(start, given, suits_kernel=True)["gradient"])
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}. Give a function of (step, metrics, solver).")

    with jax.enable_x64(True), jax.set_mesh(None):  # updates have a mesh of their own
        batches, stream = sources.opened(problems, penalty, warm_start)
        apart = [] if validation is None else validation_batches(validation, penalty, warm_start)
        seen, is_complete = seen_after(start, batches, apart, stream), not has_stale_record(initial)
        suits_kernel = all(runs_in_kernel(start, batch.problems) for batch in batches + apart)
        settings = settings_for(start, given, suits_kernel and not resuming.was_in_jax(path))
        run = None
        if path or jax.process_count() > 1:
            run = resuming.run_of(settings, eps_abs, seed, batches, start, solver is not None)
            run["select"] = select
            run["validation"] = resuming.fingerprint([batch.examples for batch in apart])
            processes.require_alike(run | {"checkpoint": path is None})
        sets = Sets.of(batches, apart, stream, start, settings, seed)
        del batches, apart

        plan = plan_for(start, eps_abs, **chosen_from_data(settings, start, sets.held_out, eps_abs))
        metrics = metrics_for(plan, start, sets, eps_abs)
        score = metrics[aim] if aim else lambda solver: 0.0  # the later weights win a tie
        first = loop.State.first(plan, start, seed, score(start))
        resumed = resuming.resumed(path, run, first, plan.steps) if path and run else None
        state = resumed or first

        def for_caller(solver: Solver, start: LearnedStart | None = learned) -> Solver:
            solver = dataclasses.replace(solver, start=start) if start else solver
            met = seen | stream.seen if stream else seen
            return with_record(jax.device_put(solver), met, is_complete)

        def save(best: Solver | None = None) -> None:
            if path and run and processes.is_first():
                checkpoints.save(path, run, state, best or for_caller(state.best_solver))

        def stops(mean_loss: float, own_score: float) -> bool:
            if callback is None:
                return False
            now = {k: own_score if k == aim else of(state.solver) for k, of in metrics.items()}
            told = callback(int(state.step), {"loss": mean_loss} | now, for_caller(state.solver))
            return processes.in_any(bool(told))

        if not resumed:
            save()
        room = 0 if isinstance(plan, KernelDescent) else sampling.room_on_device()
        sampler = sampling.Sampler(plan.batch_size, seed, precision_of(dtype), room)
        is_shown, mean_losses = progress and processes.is_first(), []
        with progress_bar("training", int(state.step), plan.steps, is_shown) as bar:
            for later, mean_loss, own in loop.validations(plan, sampler, state, sets.after, score):
                state = later
                save()
                mean_losses.append(mean_loss)
                best = f", {aim.replace('_', ' ')} {state.best_score:.3g}" if aim else ""
                bar.set_postfix_str(f"loss {mean_loss:.2f}{best}", False)
                bar.update(int(state.step) - bar.n)
                if stops(mean_loss, own):
                    break
        sets.after(int(state.step) * plan.batch_size)  # a run that resumed at its end read nothing

        chosen, result = state.best_solver, for_caller(state.best_solver)
        if isinstance(plan, KernelDescent):
            if select == "steps" and state.best_score < first.best_score:
                chosen = family.with_best_budget(chosen, sets.held_out, eps_abs)
            if learn_start and not has_diverged(state.solver):
                # A caller who selects the weights, or stops the run, gets just those.
                may_train = select == "steps" and int(state.step) == plan.steps
                chosen = family.with_start(chosen, learned, sets.given, plan, seed, may_train)
                learned = chosen.start
            save(result := for_caller(chosen, learned))
        warn_if_useless(start, result, float(state.best_score), aim, mean_losses)
        if is_shown:
            spent = time.perf_counter() - began
            gain = summary(initial, result, sets.held_out, eps_abs, spent, validation is None)
            print(gain, file=sys.stderr)
    return result
