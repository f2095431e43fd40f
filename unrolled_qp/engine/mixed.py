"""A list of problems of any sizes and patterns, as a few batches."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from unrolled_qp.engine.buckets import buckets_of
from unrolled_qp.engine.plan import Task
from unrolled_qp.problem.arrays import in_numpy
from unrolled_qp.problem.layout import Layout, padded, trimmed
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Solution
from unrolled_qp.problem.tracing import is_traced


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
    xp: Any = jnp if is_traced(batches) else np
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *batches)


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
