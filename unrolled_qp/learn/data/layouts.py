"""Padding training problems to a few layouts, since each takes long to compile."""

import jax
import numpy as np

from unrolled_qp.engine.batching.mixed import buckets_of, is_cheap, is_worth_padding, joined
from unrolled_qp.learn.data.dataset import Batch
from unrolled_qp.problem.layout import Layout, padded
from unrolled_qp.problem.qp import NO_BOUND
from unrolled_qp.problem.sparse import Pattern

_FREE_LAYOUTS = 2  # after so many layouts, a stream's small problems are padded to dense ones


def merged(batches: list[Batch]) -> list[Batch]:
    layouts, counts = [Layout.of(b.problems) for b in batches], [len(b.labels) for b in batches]
    buckets = buckets_of(layouts, counts)
    return [_in_layout([batches[i] for i in members], layout) for layout, members in buckets]


class StreamLayouts:
    """Chooses layouts that a stream's later problems are likely to share."""

    def __init__(self) -> None:
        self._known: list[Layout] = []

    def fitted(self, batches: list[Batch]) -> list[Batch]:
        buckets: dict[Layout, list[Batch]] = {}
        for batch in merged(batches):
            buckets.setdefault(self._layout_for(Layout.of(batch.problems)), []).append(batch)
        return [_in_layout(members, layout) for layout, members in buckets.items()]

    def _layout_for(self, own: Layout) -> Layout:
        if own in self._known:
            return own
        for known in self._known:
            if Layout.union([own, known]) == known and is_worth_padding(own, known):
                return known
        self._known.append((len(self._known) >= _FREE_LAYOUTS and _dense_cover(own)) or own)
        return self._known[-1]


def _dense_cover(layout: Layout) -> Layout | None:
    """A dense layout whose sizes are powers of two, or None if that is too large."""
    sizes = {name: k and 1 << max(k - 1, 15).bit_length() for name, k in layout.sizes.items()}
    if not is_cheap(sizes):
        return None
    P, G, A = (Pattern.full((rows, sizes["n"])) for rows in sizes.values())
    return Layout(P, G, A, frozenset(NO_BOUND))


def _in_layout(batches: list[Batch], layout: Layout) -> Batch:
    if len(batches) == 1 and Layout.of(batches[0].problems) == layout:
        return batches[0]
    parts = [padded(batch.problems, batch.penalty, batch.start, layout) for batch in batches]
    problems, penalty, start = jax.tree.map(np.asarray, joined(parts))
    labels, items = ([x for b in batches for x in getattr(b, k)] for k in ("labels", "items"))
    return Batch(problems, labels, items, penalty, start)
