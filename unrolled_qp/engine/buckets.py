"""Which problems share a compiled program: each costs time to compile, and padding costs work."""

from collections.abc import Iterator, Sequence

import numpy as np

from unrolled_qp.engine.backends import structure_of
from unrolled_qp.kkt import fill
from unrolled_qp.problem.layout import Layout

Bucket = tuple[Layout, list[int]]  # and the members that are padded to it

_COMMON = 64  # so many problems of one layout earn a program of their own
_TINY = 64  # unknowns, below which size does not matter
_CHEAP = 3e7  # multiply-adds in a step; a solve of those takes less time than any compilation
_MOST_WASTE = 4  # the factor by which padding may raise a greater cost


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
