"""A caller's problems as batches, with reference solutions and a validation set."""

import operator
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from unrolled_qp import forks
from unrolled_qp.engine import arguments
from unrolled_qp.engine.batch import REFERENCE_ACCURACY, in_float64, solve_batch
from unrolled_qp.engine.batching.mixed import unions_of
from unrolled_qp.engine.batching.sharding import among_processes
from unrolled_qp.engine.core.preparation import raise_invalid
from unrolled_qp.engine.core.reporting import point_of
from unrolled_qp.engine.status.termination import is_success
from unrolled_qp.learn.data.host import reference_solutions, solve_on_host
from unrolled_qp.problem.layout import Layout
from unrolled_qp.problem.qp import QP, sizes_of
from unrolled_qp.problem.shared import selected
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.problem.stacking import stack
from unrolled_qp.problem.standard import Point
from unrolled_qp.solvers.catalogue import SolverLike

Problems = QP | Iterable[QP] | Mapping[str, QP]  # messages name a problem by its index or key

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

    def solve_on_host(self, solver: SolverLike, **limits: Any) -> Solution:
        given: Any = {"penalty": self.penalty, "warm_start": self.start}
        return solve_on_host(self.problems, solver, **given, **limits)

    def select(self, chosen: np.ndarray) -> "Examples":
        return jax.tree.map(lambda array: selected(np.asarray(array), chosen), self)


class Batch(NamedTuple):
    problems: QP
    labels: list[str]  # each problem's name in messages
    items: list[int]  # each problem's index in the caller's list
    penalty: Float[Array, "count m"] | None
    start: Point | None

    @property
    def examples(self) -> Examples:
        return Examples(self.problems, None, self.penalty, self.start)

    def select(self, chosen: np.ndarray) -> "Batch":
        problems, _, penalty, start = self.examples.select(chosen)
        labels, items = [self.labels[i] for i in chosen], [self.items[i] for i in chosen]
        return Batch(problems, labels, items, penalty, start)


def batches_of(
    problems: Problems, penalty: Any = None, warm_start: Any = None, first_item: int = 0
) -> list[Batch]:
    """The caller's batches, and its single problems stacked by size, in float64 and on the host."""
    forks.require_runtime()
    named = named_items([problems] if isinstance(problems, QP) else problems, first_item)
    names, items = list(map(str, named)), list(named.values())
    if isinstance(problems, QP):
        penalty, warm_start = (None if x is None else [x] for x in (penalty, warm_start))
    settings = arguments.of_each_item(items, penalty, warm_start)

    batches = []
    for index, item in enumerate(items):
        if item.batch_shape and len(item) > 0:
            place = "" if isinstance(problems, QP) else f" of batch {names[index]}"
            labels = [f"{i}{place}" for i in range(len(item))]
            batches.append(Batch(item, labels, [index] * len(item), *settings[index]))
    for indices in _stackable(items):
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *(settings[i] for i in indices))
        labels = [names[i] for i in indices]
        batches.append(Batch(stack(items[i] for i in indices), labels, indices, *stacked))
    return [_in_float64(batch) for batch in batches]


def named_items(problems: Iterable[Any], first_item: int = 0) -> dict[Any, QP]:
    if isinstance(problems, Mapping):
        return dict(zip(problems, arguments.problem_list(problems.values()), strict=True))
    return dict(enumerate(arguments.problem_list(problems), first_item))


def _stackable(items: list[QP]) -> Iterator[list[int]]:
    """Single problems of one size, unless their patterns together would fill in too much."""
    by_size: dict[tuple[int, ...], dict[Layout, list[int]]] = {}
    for index, item in enumerate(items):
        if not item.batch_shape:
            layouts = by_size.setdefault(tuple(sizes_of(item).values()), {})
            layouts.setdefault(Layout.of(item), []).append(index)
    for layouts in by_size.values():
        for _, parts in unions_of(list(layouts)):
            yield sorted(index for layout in parts for index in layouts[layout])


def _in_float64(batch: Batch) -> Batch:
    problems, penalty, start = in_float64((batch.problems, batch.penalty, batch.start))
    return batch._replace(problems=problems, penalty=penalty, start=start)


def examples_of(
    batch: Batch, is_supervised: bool, run: Callable[..., Solution] = operator.call
) -> tuple[Examples, np.ndarray]:
    """The examples, and which are usable. Invalid data raises. `run` may distribute the work."""
    if not is_supervised:
        checked = run(lambda part: part.solve_on_host("interior-point", max_iter=0), batch.examples)
        _require_valid(batch, checked)
        return batch.examples, np.ones(len(batch.problems), bool)
    solutions = run(lambda part: reference_solutions(part.problems, part.penalty), batch.examples)
    _require_valid(batch, solutions)
    found = is_success(np.asarray(solutions.status))
    return batch.examples._replace(references=point_of(solutions)), found


def _require_valid(batch: Batch, solutions: Solution) -> None:
    for index in np.flatnonzero(np.asarray(solutions.status) == Status.INVALID):
        try:
            penalty = None if batch.penalty is None else batch.penalty[index]
            raise_invalid(batch.problems[index], penalty)
        except ValueError as error:
            raise ValueError(f"In problem {batch.labels[index]}, {error}") from None


def usable_examples(batches: list[Batch], is_supervised: bool, least: int = 2) -> list[Examples]:
    """Problems that lack a reference solution are named in a warning and left out."""
    examples, missing = [], []
    for batch in batches:
        group, is_usable = examples_of(batch, is_supervised, among_processes)
        missing += [batch.labels[index] for index in np.flatnonzero(~is_usable)]
        examples.append(group if is_usable.all() else group.select(is_usable))

    usable = sum(len(group.problems) for group in examples)
    report = ""
    if missing:
        report = (
            f"{len(missing)} of {usable + len(missing)} problems have no reference solution to "
            f"{REFERENCE_ACCURACY:g}, perhaps being infeasible or unbounded: "
            f"{', '.join(missing[:20])}{', ...' if len(missing) > 20 else ''}. "
        )
    if usable < least:
        raise ValueError(f"{report}Training needs two or more solvable problems, but has {usable}.")
    if missing:
        warnings.warn(f"{report}Training goes on without them.", stacklevel=5)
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
