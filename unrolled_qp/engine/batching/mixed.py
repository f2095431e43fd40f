"""A list of problems of any sizes and patterns, as a few padded batches called buckets.

Each bucket costs time to compile, and padding costs work in every step.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from unrolled_qp.engine.core.backends import structure_of
from unrolled_qp.engine.core.plan import Task
from unrolled_qp.kkt import fill
from unrolled_qp.problem.arrays import in_numpy
from unrolled_qp.problem.layout import Layout, padded, trimmed
from unrolled_qp.problem.qp import QP, on_host
from unrolled_qp.problem.shared import concatenated
from unrolled_qp.problem.solution import Solution
from unrolled_qp.problem.tracing import is_traced

Bucket = tuple[Layout, list[int]]  # and the members that are padded to it

_COMMON = 64  # so many problems of one layout earn a program of their own
_TINY = 64  # unknowns, below which size does not matter
_CHEAP = 3e7  # multiply-adds in a step; a solve of those takes less time than any compilation
_MOST_WASTE = 4  # the factor by which padding may raise a greater cost


def solve_in_buckets(tasks: Sequence[Task], solve: Callable[[Task], Solution]) -> list[Solution]:
    """Each task is one problem or a batch. `solve` takes a batch."""
    solutions: dict[int, Solution] = {}
    for dtype in dict.fromkeys(task.qp.q.dtype for task in tasks):
        places = [index for index, task in enumerate(tasks) if task.qp.q.dtype == dtype]
        layouts = [Layout.of(tasks[place].qp) for place in places]
        for layout, members in buckets_of(layouts, [count_of(tasks[i].qp) for i in places]):
            bucket = [tasks[places[member]] for member in members]
            found = solve(joined([_as_batch(_padded(task, layout)) for task in bucket]))
            solutions |= zip((places[i] for i in members), _shares(found, bucket), strict=True)
    return [solutions[index] for index in range(len(tasks))]


def count_of(qp: QP) -> int:
    return len(qp) if qp.batch_shape else 1


def joined(batches: Sequence[Any]) -> Any:
    concatenate: Any = jnp.concatenate if is_traced(batches := on_host(batches)) else concatenated
    return jax.tree.map(lambda *parts: concatenate(parts), *batches)


def _padded(task: Task, layout: Layout) -> Task:
    qp, penalty, start = padded(task.qp, task.penalty, task.start, layout)
    return task._replace(qp=qp, penalty=penalty, start=start)


def _as_batch(task: Task) -> Task:
    return task if task.qp.batch_shape else jax.tree.map(lambda x: x[None], in_numpy(task))


def _shares(found: Solution, bucket: list[Task]) -> list[Solution]:
    found, first, shares = in_numpy(found), 0, []
    for task in bucket:
        own = slice(first, first + len(task.qp)) if task.qp.batch_shape else first
        share = jax.tree.map(lambda leaf, own=own: leaf[own], found)
        shares.append(trimmed(share, Layout.of(task.qp)))
        first += count_of(task.qp)
    return jax.device_put(shares)


def buckets_of(layouts: Sequence[Layout], counts: Sequence[int]) -> list[Bucket]:
    """`counts` says how many problems have each layout. Buckets come by their first members."""
    members: dict[Layout, list[int]] = {}
    for index, layout in enumerate(layouts):
        members.setdefault(layout, []).append(index)
    bins: dict[Layout | int, list[Layout]] = {}
    for layout, indices in members.items():
        is_common = sum(counts[index] for index in indices) >= _COMMON
        octave = (max(_size(layout), _TINY) - 1).bit_length()
        bins.setdefault(layout if is_common else octave, []).append(layout)
    buckets = [
        (union, sorted(index for layout in parts for index in members[layout]))
        for similar in bins.values()
        for union, parts in unions_of(sorted(similar, key=_size))
    ]
    return sorted(buckets, key=lambda bucket: bucket[1][0])


def unions_of(layouts: list[Layout]) -> Iterator[tuple[Layout, list[Layout]]]:
    """Halves the distinct layouts until each part's union is worth its fill."""
    union, half = Layout.union(layouts), len(layouts) // 2
    if half == 0 or is_worth_padding(layouts[half], union):
        yield union, layouts
    else:
        yield from unions_of(layouts[:half])
        yield from unions_of(layouts[half:])


def is_worth_padding(own: Layout, padded: Layout) -> bool:
    if is_cheap(padded.sizes):
        return True
    return _cost(padded) <= max(_CHEAP, _MOST_WASTE * _cost(own))


def is_cheap(sizes: dict[str, int]) -> bool:
    """Whether even a dense problem of these sizes is."""
    n, rows = sizes["n"], sizes["m"] + sizes["p"]
    return n * (n**2 / 6 + n * rows / 2 + 50 * (n + rows)) <= _CHEAP


def _size(layout: Layout) -> int:
    return int(np.sum(list(layout.sizes.values())))


def _cost(layout: Layout) -> float:
    tree = fill.predict(structure_of(layout))
    return tree.work + 50 * tree.entries
