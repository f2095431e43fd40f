"""Where the updates of `train` draw their problems from: a set in memory, or a stream."""

import collections
import itertools
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from unrolled_qp.engine import arguments
from unrolled_qp.engine.batching.mixed import count_of
from unrolled_qp.engine.batching.sharding import to_host
from unrolled_qp.learn.data import dataset
from unrolled_qp.learn.data.dataset import Batch, Examples
from unrolled_qp.learn.data.digests import digests_of_problems
from unrolled_qp.learn.data.layouts import StreamLayouts
from unrolled_qp.problem.qp import QP

# A stream is read in windows of so many problems or bytes. The newest are kept, up to a limit.
_WINDOW_PROBLEMS, _WINDOW_BYTES, _KEPT_BYTES = 256, 2**26, 2**28


class _Window(NamedTuple):
    batches: list[Batch]
    size: int  # in bytes
    examples: list[Examples]  # empty until an update needs them


class Stream:
    """The problems after the first window. `opened` returns that window as an ordinary set.

    Its state depends only on how many problems were requested, so a run can resume.
    """

    def __init__(self, items: Iterator[QP], first: list[QP], penalty: Any) -> None:
        self.seen: set[int] = set()
        self._items, self._penalty = items, penalty
        self._items_read, self._problems_read = len(first), 0
        self._first = _digests(dataset.batches_of(first))
        self._windows: collections.deque[_Window] = collections.deque()
        self._layouts = StreamLayouts()

    def kept_after(self, problems: int, is_supervised: bool) -> list[Examples]:
        """Reads on until it has met so many problems, or the end."""
        while self._problems_read < problems and (items := _window(self._items, self._items_read)):
            self._keep(items)
        for batches, _, examples in self._windows:
            if not examples:
                examples += dataset.usable_examples(self._layouts.fitted(batches), is_supervised, 0)
        return [
            group for window in self._windows for group in window.examples if len(group.problems)
        ]

    def _keep(self, items: list[QP]) -> None:
        batches = []
        for batch in dataset.batches_of(items, self._penalty, first_item=self._items_read):
            digests = digests_of_problems(batch.problems)
            self.seen.update(digests)
            # In a second pass, the held-out problems come round again.
            if any(is_new := [digest not in self._first for digest in digests]):
                batches.append(batch.select(np.flatnonzero(is_new)))
        self._items_read += len(items)
        self._problems_read += sum(map(count_of, items))
        self._windows.append(_Window(batches, _bytes(items), []))
        while len(self._windows) > 1 and sum(w.size for w in self._windows) > _KEPT_BYTES:
            self._windows.popleft()


def opened(
    problems: dataset.Problems, penalty: Any, warm_start: Any
) -> tuple[list[Batch], Stream | None]:
    """The problems that stay in memory, and a stream of the rest if there are more."""
    if isinstance(problems, QP):
        return dataset.batches_of(*to_host((problems, penalty, warm_start))), None
    has_lists = warm_start is not None or not (penalty is None or arguments.is_number(penalty))
    if isinstance(problems, Collection) or has_lists:
        items = {name: to_host(item) for name, item in dataset.named_items(problems).items()}
        return dataset.batches_of(items, penalty, warm_start), None
    rest = iter(problems)
    first = _window(rest, 0)
    if not (following := list(itertools.islice(rest, 1))):
        return dataset.batches_of(first, penalty), None
    rest = itertools.chain(following, rest, _further_passes(problems))
    return dataset.batches_of(first, penalty), Stream(rest, first, penalty)


def _window(items: Iterator[QP], first_index: int) -> list[QP]:
    window: list[QP] = []
    count = size = 0
    for index, item in enumerate(items, first_index):
        arguments.require_item(index, item)
        window.append(to_host(item))
        count, size = count + count_of(item), size + _bytes(item)
        if count >= _WINDOW_PROBLEMS or (size >= _WINDOW_BYTES and count >= 2):
            break
    return window


def _further_passes(problems: Iterable[QP]) -> Iterator[QP]:
    """Repeats a re-iterable source for ever. A spent iterator yields nothing."""
    while first := list(itertools.islice(items := iter(problems), 1)):
        yield from itertools.chain(first, items)


def _digests(batches: list[Batch]) -> set[int]:
    return {digest for batch in batches for digest in digests_of_problems(batch.problems)}


def _bytes(problems: Any) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(problems))
