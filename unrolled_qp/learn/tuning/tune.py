"""Searching for the constants with which a solver takes the fewest steps."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from unrolled_qp.engine.batching import programs
from unrolled_qp.engine.batching.groups import in_groups
from unrolled_qp.engine.core.execution import run_primary
from unrolled_qp.engine.core.plan import Plan, Task, plan_for, task_for
from unrolled_qp.engine.status.termination import is_success
from unrolled_qp.learn import checkpoint as checkpoints
from unrolled_qp.learn.data import dataset
from unrolled_qp.learn.data.digests import digests_of_problems
from unrolled_qp.learn.progress import progress_bar
from unrolled_qp.learn.tuning.search import Space, searcher
from unrolled_qp.policies.constants import with_constants
from unrolled_qp.problem import integers
from unrolled_qp.solvers.catalogue import SolverLike, resolve, unshared
from unrolled_qp.solvers.solver import Solver, has_stale_record, with_record
from unrolled_qp.solvers.storage import settings_of


class _Trials(NamedTuple):
    """NaN stands for the trials still to come."""

    constants: np.ndarray
    scores: np.ndarray


def tune(
    problems: dataset.Problems,
    solver: SolverLike,
    *,
    trials: int = 40,
    seed: int = 0,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    search: str = "bayesian",
    eps_abs: float | None = None,
    max_iter: int | None = None,
    penalty: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Solver:
    """`solver`, with the constants that solve these problems in the fewest steps, in float64.

    The first trial has its present constants, so the result is never worse on these problems.

    Args:
        problems: A batch, or a list or dictionary of problems or batches.
        solver: A solver whose policy has constants. Any weights stay as they are.
        trials: How many times all problems are solved.
        seed: Fixes the search.
        ranges: The constants to tune, each with its least and greatest value. None is all of them.
        search: "bayesian" fits a Gaussian process, and needs the `tuning` extra. Or "random".
        eps_abs: As in `solve`.
        max_iter: The limit on steps, which the solver's budget caps. An unsolved problem counts
            as twice the limit.
        penalty: As in `train`.
        checkpoint: A file that is kept up to date. The same call resumes from it.
        progress: Whether to show a bar on standard error.

    Examples:
        >>> tune(problems, "osqp").policy.rho
    """
    start, seed = resolve(solver), integers.seed(seed)
    if start.posterior:
        raise ValueError("This solver is stochastic. Tune it before calling stochastic().")
    trials = integers.positive("trials", trials)
    space, suggest = Space.of(start.policy, ranges), searcher(search)
    if max_iter is not None:
        max_iter = integers.positive("max_iter", max_iter)

    with jax.enable_x64(True):
        jobs = _jobs(problems, start, eps_abs, max_iter, penalty)
        run = {
            "trials": trials,
            "seed": seed,
            "ranges": {name: list(ends) for name, ends in space.ranges.items()},
            "search": search,
            "eps_abs": float(jobs[0][1].eps_abs),
            "max_iter": max_iter,
            "problems": checkpoints.fingerprint([task for task, _ in jobs]),
            "solver": [settings_of(start), checkpoints.fingerprint(start)],
        }
        path = None if checkpoint is None else Path(checkpoint)
        done = _Trials(np.full((trials, len(space.ranges)), np.nan), np.full(trials, np.nan))
        if path and path.exists():
            done = jax.tree.map(np.array, checkpoints.restore(path, run, done))

        first = int(np.isfinite(done.scores).sum())
        with progress_bar("tuning", first, trials, progress) as bar:
            for trial in range(first, trials):
                rng = np.random.default_rng([seed, trial])
                tried = done.constants[:trial], done.scores[:trial]
                values = suggest(space, *tried, rng) if trial else space.present(start.policy)
                done.constants[trial] = values
                done.scores[trial] = _mean_steps(jobs, space.named(values))
                if path:
                    checkpoints.save(path, run, done)
                bar.set_postfix_str(f"solver steps {np.nanmin(done.scores):.3g}", False)
                bar.update()

    if done.scores.min() >= 2 * (limit := jobs[0][1].primary_limit):
        warnings.warn(
            f"No trial solved a problem within {limit} steps, so the solver is unchanged. Try "
            "other ranges, or a greater budget.",
            stacklevel=2,
        )
    policy = with_constants(start.policy, space.named(done.constants[np.argmin(done.scores)]))
    seen = start.record.seen.union(*(digests_of_problems(task.qp) for task, _ in jobs))
    tuned = unshared(dataclasses.replace(start, policy=policy))
    return with_record(tuned, seen, is_complete=not has_stale_record(start))


def _jobs(
    problems: Any, solver: Solver, eps_abs: Any, max_iter: int | None, penalty: Any
) -> list[tuple[Task, Plan]]:
    jobs = []
    for batch in dataset.batches_of(problems, penalty):
        qp = dataset.examples_of(batch, is_supervised=False)[0].problems
        task = task_for(qp, batch.penalty, None, None)
        jobs.append((task, plan_for(task, solver, eps_abs, None, max_iter, True, 0)))
    if not jobs:
        raise ValueError("There are no problems. Give a batch, or a list of them.")
    return jobs


def _mean_steps(jobs: list[tuple[Task, Plan]], constants: dict[str, float]) -> float:
    counts = [programs.call(_steps_of_each, *job, constants) for job in jobs]
    return float(np.concatenate(counts).mean())


def _steps_of_each(tasks: Task, plan: Plan, constants: dict[str, Array]) -> Array:
    return jax.vmap(lambda task: in_groups(_steps, task, (plan, constants)))(tasks)


def _steps(task: Task, options: tuple[Plan, dict[str, Array]]) -> Array:
    """The primary solver's steps. The constants are traced, so all trials compile once."""
    plan, constants = options
    solver = plan.primary or plan.fallback
    assert solver is not None
    solver = dataclasses.replace(solver, policy=with_constants(solver.policy, constants))
    alone = plan._replace(falls_back=jnp.array(False))  # so that it leaves no step to polishing
    *_, last = run_primary(solver, task, alone, has_valid_data=True)
    return jnp.where(is_success(last.status), last.iterations, 2.0 * plan.primary_limit)
