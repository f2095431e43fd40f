"""Problems with their reference solutions, split for training and validation."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from unrolled_qp.engine import arguments
from unrolled_qp.engine.batch import solve_batch
from unrolled_qp.engine.catalogue import SolverLike
from unrolled_qp.engine.preparation import point_of, raise_invalid
from unrolled_qp.engine.reference import ACCURACY, in_float64, reference_solutions
from unrolled_qp.problem.qp import QP, sizes_of, stack
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.problem.standard import Point

_VALIDATION_SHARE, _MOST_FOR_VALIDATION = 0.2, 256


class Examples(NamedTuple):
    """A batch of problems of one structure, and their solutions if the loss needs them."""

    problems: QP
    references: Point | None
    penalty: Float[Array, "count m"] | None = None
    start: Point | None = None

    def solve(self, solver: SolverLike, **options: Any) -> Solution:
        given: Any = {"penalty": self.penalty, "warm_start": self.start}
        return solve_batch(self.problems, solver, **given, **options)

    def select(self, chosen: np.ndarray) -> "Examples":
        return jax.tree.map(lambda array: jax.device_put(np.asarray(array)[chosen]), self)


class Sample(NamedTuple):
    """What one update of the weights draws."""

    group: Examples
    members: Array
    problems_in_all: Array
    seed: Array

    def chosen(self) -> Examples:
        return jax.tree.map(lambda array: array[self.members], self.group)


class Batch(NamedTuple):
    problems: QP
    labels: list[str]  # how the caller would name each problem
    items: list[int]  # the place in the caller's list from which each came
    penalty: Float[Array, "count m"] | None
    start: Point | None

    @property
    def examples(self) -> Examples:
        return Examples(self.problems, None, self.penalty, self.start)


def batches_of(
    problems: QP | Iterable[QP], penalty: Any = None, warm_start: Any = None
) -> list[Batch]:
    """The caller's batches, and its single problems stacked by size, in float64."""
    items = [problems] if isinstance(problems, QP) else list(problems)
    for index, item in enumerate(items):
        if not isinstance(item, QP) or len(item.batch_shape) > 1:
            raise ValueError(f"Item {index} is not a QP or a batch of them along one axis.")
    if isinstance(problems, QP):
        penalty, warm_start = (None if x is None else [x] for x in (penalty, warm_start))
    settings = _settings(items, penalty, warm_start)

    batches = []
    singles: dict[tuple[int, ...], list[int]] = {}
    for index, item in enumerate(items):
        if not item.batch_shape:
            singles.setdefault(tuple(sizes_of(item).values()), []).append(index)
        elif len(item) > 0:
            place = "" if isinstance(problems, QP) else f" of batch {index}"
            labels = [f"{i}{place}" for i in range(len(item))]
            batches.append(Batch(item, labels, [index] * len(item), *settings[index]))
    for indices in singles.values():
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *(settings[i] for i in indices))
        labels = [str(i) for i in indices]
        batches.append(Batch(stack(items[i] for i in indices), labels, indices, *stacked))
    return [_in_float64(batch) for batch in batches]


def _settings(items: list[QP], penalty: Any, warm_start: Any) -> list[tuple[Any, Any]]:
    """Each item's penalties and start. A number is the penalty of all."""

    def of_each(name: str, given: Any, check: Any) -> list[Any]:
        if given is None:
            return [None] * len(items)
        if not isinstance(given, list | tuple) or len(given) != len(items):
            raise ValueError(f"Give {name} as a list, with one entry for each item of problems.")
        return [check(item, own) for item, own in zip(items, given, strict=True)]

    def penalties(item: QP, own: Any) -> Any:
        return arguments.row_penalties(item, np.inf if own is None else own)

    if np.isscalar(penalty) or getattr(penalty, "shape", None) == ():
        penalty = [penalty] * len(items)
    starts = of_each("warm_start", warm_start, arguments.starting_point)
    return list(zip(of_each("penalty", penalty, penalties), starts, strict=True))


def _in_float64(batch: Batch) -> Batch:
    problems, penalty, start = in_float64((batch.problems, batch.penalty, batch.start))
    return batch._replace(problems=problems, penalty=penalty, start=start)


def examples_of(batch: Batch, is_supervised: bool) -> tuple[Examples, np.ndarray]:
    """The examples, and which of them are usable. Bad data raises."""
    if not is_supervised:
        _require_valid(batch, batch.examples.solve("interior-point", max_iter=0))
        return batch.examples, np.ones(len(batch.problems), bool)
    solutions, found = reference_solutions(batch.problems, batch.penalty)
    _require_valid(batch, solutions)
    return batch.examples._replace(references=point_of(solutions)), found


def _require_valid(batch: Batch, solutions: Solution) -> None:
    for index in np.flatnonzero(np.asarray(solutions.status) == Status.INVALID):
        try:
            penalty = None if batch.penalty is None else batch.penalty[index]
            raise_invalid(batch.problems[index], penalty)
        except ValueError as error:
            raise ValueError(f"In problem {batch.labels[index]}, {error}") from None


def usable_examples(batches: list[Batch], is_supervised: bool) -> list[Examples]:
    """Problems that lack a reference solution are named in a warning and left out."""
    examples, missing = [], []
    for batch in batches:
        group, is_usable = examples_of(batch, is_supervised)
        missing += [batch.labels[index] for index in np.flatnonzero(~is_usable)]
        examples.append(group.select(is_usable))

    usable = sum(len(group.problems) for group in examples)
    report = ""
    if missing:
        report = (
            f"{len(missing)} of {usable + len(missing)} problems have no reference solution to "
            f"{ACCURACY:g}, perhaps being infeasible or unbounded: {', '.join(missing[:20])}"
            f"{', ...' if len(missing) > 20 else ''}. "
        )
    if usable < 2:
        raise ValueError(f"{report}Training needs two or more solvable problems, but has {usable}.")
    if missing:
        warnings.warn(f"{report}Training goes on without them.", stacklevel=3)
    return examples


def split(examples: list[Examples], seed: int) -> tuple[list[Examples], list[Examples]]:
    """The training set and the validation set."""
    sizes = [len(group.problems) for group in examples]
    count = np.clip(round(_VALIDATION_SHARE * sum(sizes)), 1, _MOST_FOR_VALIDATION)
    is_held_out = np.random.default_rng(seed).permutation(sum(sizes)) < count
    masks = list(zip(examples, np.split(is_held_out, np.cumsum(sizes)[:-1]), strict=True))
    return (
        [group.select(~mask) for group, mask in masks if not mask.all()],
        [group.select(mask) for group, mask in masks if mask.any()],
    )
