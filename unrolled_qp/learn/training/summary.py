"""What training has gained on the held-out problems, for the person who waits for it."""

import time
import warnings
from typing import NamedTuple

import jax
import numpy as np

from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.solvers.solver import Solver

_PASSES, _ENOUGH_SECONDS = 5, 0.2


class _Figures(NamedTuple):
    steps: float
    fallback_share: float
    seconds: float  # for each problem


def summary(
    before: Solver,
    after: Solver,
    groups: list[Examples],
    eps_abs: float | None,
    seconds: float,
    were_split_off: bool,
) -> str:
    old, new = (_measured(solver, groups, eps_abs) for solver in (before, after))
    count = sum(len(group.problems) for group in groups)
    lines = [f"On {count} held-out problems:    steps  fall back  microseconds"]
    for label, (steps, share, each) in (("before", old), ("after", new)):
        lines.append(
            f"  {label}".ljust(len(lines[0]) - 30) + f"{steps:5.1f}{share:11.0%}{1e6 * each:14,.1f}"
        )
    if after.start and not before.start:
        caveat = ", whose last fit included these problems" if were_split_off else ""
        lines.append(f"It has a learned start{caveat}.")
    if new.seconds < old.seconds:
        solves = float(f"{seconds / (old.seconds - new.seconds):.2g}")
        return "\n".join(
            [*lines, f"The {seconds:.0f} s of training are repaid by {solves:,.0f} solves."]
        )
    return "\n".join(
        [*lines, "It saves no time on them, so no number of solves repays the training."]
    )


def warn_if_useless(
    start: Solver, result: Solver, score: float, aim: str | None, losses_seen: list[float]
) -> None:
    before, after = jax.tree.leaves(start), jax.tree.leaves(result)
    is_unchanged, back = all(map(np.array_equal, before, after)), "The starting weights come back"
    if not all(np.isfinite(weights).all() for weights in after):
        message = "Training has diverged: some weights are not finite. Lower the learning rate."
    elif losses_seen and np.isnan(losses_seen).all():
        message = (
            f"{back if is_unchanged else 'Nothing was learned'}, since no problem had a finite "
            "loss and gradient. Check the loss: residuals and the gap have signs, and may be zero."
        )
    elif aim == "validation_steps" and score >= 2 * start.budget:
        message = (
            f"The trained solver solves no held-out problem within {start.budget} steps, so the "
            "fallback will do the work. Try more steps, or a greater depth."
        )
    elif is_unchanged:
        reason = f"lowered the {aim.replace('_', ' ')}" if aim else "changed them"
        message = f"{back}, since no update {reason}. Try more steps, or another learning rate."
    else:
        return
    warnings.warn(message, stacklevel=3)


def _measured(solver: Solver, groups: list[Examples], eps_abs: float | None) -> _Figures:
    """The first pass may compile."""
    key = jax.random.key(0) if solver.posterior else None
    times: list[float] = []
    while len(times) < 2 or (len(times) < _PASSES and sum(times[1:]) < _ENOUGH_SECONDS):
        start = time.perf_counter()
        found = jax.block_until_ready([g.solve(solver, eps_abs=eps_abs, key=key) for g in groups])
        times.append(time.perf_counter() - start)
    steps = np.concatenate([solutions.iterations for solutions in found])
    fell_back = np.concatenate([solutions.used_fallback for solutions in found])
    return _Figures(steps.mean(), fell_back.mean(), min(times) / len(steps))
