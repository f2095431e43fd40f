"""What `train` measures on the held-out problems, and which weights it keeps for that."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from unrolled_qp.engine import arguments
from unrolled_qp.engine.batching.sharding import to_host
from unrolled_qp.learn.data import dataset
from unrolled_qp.learn.data.dataset import Batch
from unrolled_qp.learn.reinforcement.rounds import ALGORITHMS
from unrolled_qp.learn.training import objectives
from unrolled_qp.learn.training.in_kernel import KernelDescent
from unrolled_qp.learn.training.loop import Score
from unrolled_qp.learn.training.sets import Sets
from unrolled_qp.learn.training.settings import Plan
from unrolled_qp.learn.training.updates import Descent
from unrolled_qp.problem.qp import QP
from unrolled_qp.solvers.solver import Solver

_ARGUMENTS = {"problems", "penalty", "warm_start"}


def validation_batches(validation: Any, penalty: Any, warm_start: Any) -> list[Batch]:
    """They get the training problems' penalty if all share it."""
    if isinstance(validation, Mapping) and {"problems"} <= validation.keys() <= _ARGUMENTS:
        given = dict(validation)
    else:
        given = {"problems": validation}
    is_listed = isinstance(penalty, list | tuple) and not all(map(arguments.is_number, penalty))
    is_shared = penalty is None or arguments.is_number(penalty)
    is_shared |= isinstance(given["problems"], QP) and not is_listed and np.ndim(penalty) == 1
    needed = {"penalty": not is_shared, "warm_start": warm_start is not None}
    if missing := [name for name, is_needed in needed.items() if is_needed and name not in given]:
        keywords = ", ".join(f"{name}=..." for name in ("problems", *missing))
        raise ValueError(
            f"Each training problem has a {missing[0]}, so each for validation needs one. Give "
            f"validation=dict({keywords})."
        )
    try:
        batches = dataset.batches_of(**to_host({"penalty": penalty} | given))
    except (TypeError, ValueError) as error:
        raise ValueError(f"validation must be problems, as a batch or a list: {error}") from error
    if not batches:
        raise ValueError("validation has no problems. Give some, or leave it out.")
    labelled = ([f"{label} of validation" for label in batch.labels] for batch in batches)
    return [batch._replace(labels=labels) for batch, labels in zip(batches, labelled, strict=True)]


def selected_metric(select: Any, start: Solver, gradient: str) -> str | None:
    """None keeps the last weights."""
    names = {"steps": "validation_steps", "loss": "validation_loss", "last": None}
    if not isinstance(select, str) or select not in names:
        raise ValueError(f"select is {select!r}. Give one of {list(names)}.")
    if select == "loss" and gradient in ALGORITHMS:
        raise ValueError(f'{gradient!r} has no loss to select by. Give select="steps" or "last".')
    return "bound" if start.posterior and select == "steps" else names[select]


def metrics_for(plan: Plan, start: Solver, sets: Sets, eps_abs: float | None) -> dict[str, Score]:
    groups, problems = sets.held_out, sum(len(group.problems) for group in sets.given)
    metrics: dict[str, Score] = {}
    if start.posterior:
        assert isinstance(plan, Descent)
        metrics["bound"] = lambda s: objectives.estimated_bound(s, groups, plan.loss, problems)
    else:
        metrics["validation_steps"] = lambda s: objectives.mean_steps(s, groups, eps_abs)
    if isinstance(plan, Descent | KernelDescent):
        metrics["validation_loss"] = lambda s: _mean([plan.losses_of(s, g) for g in groups])
    return metrics


def _mean(losses: list[np.ndarray]) -> float:
    """A loss that is not finite counts as the worst of the others."""
    values = np.concatenate(losses)
    if not (is_finite := np.isfinite(values)).any():
        return np.inf
    return float(np.where(is_finite, values, values[is_finite].max()).mean())
