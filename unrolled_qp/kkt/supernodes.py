"""Grouping the columns of a large factor into dense blocks, which may store some zeros."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from unrolled_qp.definitions.constants import SUPERNODE_WIDTH
from unrolled_qp.kkt.fill import Tree, lower_triangle, predict
from unrolled_qp.kkt.structure import Graph, Structure
from unrolled_qp.problem.cache import bounded_cache

_SHORT = 8  # the most entries below the pivot of a column that stays by itself


class Blocks(NamedTuple):
    """The factor's columns in pivot order: first the short ones, each a block, then supernodes."""

    order: np.ndarray  # the unknown that each pivot eliminates
    short: int
    widths: np.ndarray
    is_diagonal: np.ndarray  # whether a block's columns are independent of each other
    starts: np.ndarray  # where each block's rows start, and where the last one's end
    rows: np.ndarray  # rising within a block, whose own columns come first


class _Block(NamedTuple):
    columns: list[int]
    below: set[int]
    is_diagonal: bool = False


@bounded_cache
def blocks_of(structure: Structure) -> Blocks:
    tree = predict(structure)
    is_long, levels = _classify(tree)
    short = np.flatnonzero(~is_long)
    # Short columns of one level do not wait for each other, and those of one length share code.
    short = short[np.lexsort((tree.below[short], levels[short]))]
    chains = _chains(tree, np.flatnonzero(is_long))
    upper = lower_triangle(structure.graph(), tree.order).T.tocsr()
    below = _rows_below(itertools.chain(zip(short.tolist()), chains), upper)
    # The short columns can be too many to keep an object for each.
    below_short = _joined(itertools.islice(below, len(short)))
    supernodes = _with_siblings_merged(list(map(_Block, chains, below)))

    columns = np.r_[short, _joined(node.columns for node in supernodes)]
    rows = np.r_[below_short, _joined(node.below for node in supernodes)]
    widths = _joined([[1] * len(short), (len(node.columns) for node in supernodes)])
    counts = _joined([tree.below[short].tolist(), (len(node.below) for node in supernodes)])
    is_diagonal = _joined([[0] * len(short), (node.is_diagonal for node in supernodes)])
    offsets = np.arange(len(widths)) * len(columns)
    keys = np.argsort(columns)[np.r_[columns, rows]]
    keys += np.r_[np.repeat(offsets, widths), np.repeat(offsets, counts)]
    starts, rows = np.r_[0, np.cumsum(widths + counts)], np.sort(keys) % len(columns)
    return Blocks(tree.order[columns], len(short), widths, is_diagonal, starts, rows)


def _joined(parts: Iterable[Iterable[int]]) -> np.ndarray:
    return np.fromiter(itertools.chain.from_iterable(parts), np.int64)


def _classify(tree: Tree) -> tuple[np.ndarray, np.ndarray]:
    """Whether each column or one of its descendants is long, and its height in the tree."""
    is_long = [*(tree.below > _SHORT).tolist(), True]
    levels = [0] * len(is_long)
    for child, parent in enumerate(tree.parents.tolist()):
        is_long[parent] |= is_long[child]
        levels[parent] = max(levels[parent], levels[child] + 1)
    return np.array(is_long[:-1]), np.array(levels[:-1])


def _chains(tree: Tree, columns: np.ndarray) -> list[list[int]]:
    """Each column joins the block of its last child, unless that would store too many zeros."""
    chains: list[list[int]] = []
    parents, below, nonzeros = tree.parents.tolist(), tree.below.tolist(), 0
    for column in columns.tolist():
        if chains and parents[chains[-1][-1]] == column and len(chains[-1]) < SUPERNODE_WIDTH:
            width = len(chains[-1])
            stored = width * below[column] + width * (width + 1) // 2
            if stored - nonzeros <= 16 + stored / 8:
                chains[-1].append(column)
                nonzeros += below[column]
                continue
        chains.append([column])
        nonzeros = below[column]
    return chains


def _rows_below(groups: Iterable[Sequence[int]], upper: Graph) -> Iterator[set[int]]:
    """A block has the rows of its own given entries, and those that its children pass on."""
    starts, given = upper.indptr.tolist(), memoryview(upper.indices)
    inherited: dict[int, tuple[int, ...]] = {}
    for columns in groups:
        below: set[int] = set()
        for column in columns:
            below.update(given[starts[column] : starts[column + 1]], inherited.pop(column, ()))
        below.difference_update(columns)
        if below:
            parent = min(below)
            inherited[parent] = tuple(below.union(inherited.get(parent, ())))
        yield below


def _with_siblings_merged(chains: list[_Block]) -> list[_Block]:
    """Lone columns under one block become one, if they share enough of their rows.

    The rows of a data matrix are such columns. One by one they would be ten times slower.
    """
    owner = {column: index for index, chain in enumerate(chains) for column in chain.columns}
    merged: list[_Block] = []
    growing: dict[int, tuple[int, int]] = {}  # for each parent, its last block and its nonzeros
    for chain in chains:
        if len(chain.columns) == 1 and chain.below:
            parent = owner[min(chain.below)]
            index, nonzeros = growing.get(parent, (None, 0))
            nonzeros += len(chain.below)
            if index is not None and len(merged[index].columns) < SUPERNODE_WIDTH:
                columns, below = merged[index].columns + chain.columns, merged[index].below
                if len(columns) * len(below := below | chain.below) <= 3 * nonzeros:
                    merged[index] = _Block(columns, below, is_diagonal=True)
                    growing[parent] = index, nonzeros
                    continue
            growing[parent] = len(merged), len(chain.below)
        merged.append(chain)
    return sorted(merged, key=lambda block: block.columns[-1])
