"""The index tables of a large factor, in the order of `Columns::read` in the kernel's ldl.h.

They grow with the stored values and the blocks' rows, and not with the factor's entries.
"""

import numpy as np

from unrolled_qp.definitions.constants import FACTOR_PADDING
from unrolled_qp.kkt.analysis import pairs_in_columns
from unrolled_qp.kkt.native.packing import Tables, runs
from unrolled_qp.kkt.structure import Structure
from unrolled_qp.kkt.supernodes import Blocks, blocks_of
from unrolled_qp.problem.cache import bounded_cache


class _Storage:
    """Where the blocks' entries lie in the factor. Follows `Supernode` in supernodes.h."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks, self.lengths = blocks, np.diff(blocks.starts)
        self.skipped = (blocks.widths - 1) * blocks.is_diagonal
        self.heights = self.lengths - self.skipped
        self.first_entries = np.r_[0, np.cumsum(self.heights * blocks.widths)]
        self.first_columns = np.cumsum(blocks.widths) - blocks.widths
        self.block_of_column = np.repeat(np.arange(len(blocks.widths)), blocks.widths)
        self.block_of_row = np.repeat(np.arange(len(blocks.widths)), self.lengths)

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        block, size = self.block_of_column[columns], len(self.blocks.order)
        found = np.searchsorted(self.block_of_row * size + self.blocks.rows, block * size + rows)
        row = np.maximum(found - self.blocks.starts[block] - self.skipped[block], 0)
        column = columns - self.first_columns[block]
        return self.first_entries[block] + column * self.heights[block] + row


@bounded_cache
def entries(structure: Structure) -> int:
    return int(_Storage(blocks_of(structure)).first_entries[-1]) + FACTOR_PADDING


def factor_columns(structure: Structure) -> Tables:
    blocks = blocks_of(structure)
    storage, short, listed = _Storage(blocks), blocks.short, blocks.starts[blocks.short]
    sources = np.flatnonzero(structure.rows >= structure.columns)
    ends = np.argsort(blocks.order)[[structure.rows[sources], structure.columns[sources]]]
    places = storage.locate(ends.max(axis=0), ends.min(axis=0))
    is_listed, listed_sources = places < listed, np.full(listed, -1)
    listed_sources[places[is_listed]] = sources[is_listed]
    by_place = np.flatnonzero(~is_listed)[np.argsort(places[~is_listed])]

    sizes = len(blocks.widths) - short, structure.n, structure.size, storage.lengths.max()
    first_rows = blocks.starts[:-1] - listed
    shapes = blocks.widths, blocks.is_diagonal, first_rows, storage.lengths
    return [
        np.array([structure.n, structure.m, structure.stored, True, short]),
        *(blocks.starts[: short + 1], blocks.order[blocks.rows[:listed]], listed_sources),
        runs(storage.lengths - 1, 0, short),
        *_short_columns(storage, columns=0),
        *_short_columns(storage, columns=short),
        np.array([*sizes, listed, entries(structure), len(by_place)]),
        np.column_stack([*shapes, storage.first_entries[:-1]])[short:],
        blocks.order[blocks.rows[listed:]],
        *_overlaps(storage),
        *(places[by_place], sources[by_place]),
    ]


def _short_columns(storage: _Storage, columns: int) -> Tables:
    """So many short columns, with the entry that each of their products updates."""
    blocks = storage.blocks
    entries = np.arange(blocks.starts[columns])
    below = entries[blocks.rows[entries] != storage.block_of_row[entries]]
    upper, lower = pairs_in_columns(below, blocks.starts[storage.block_of_row[below] + 1])
    no_updates = np.zeros(blocks.short + 1, int), entries[:0], entries[:0]
    return [
        np.array([0, columns, columns]),
        runs(storage.lengths - 1, 0, columns),
        storage.locate(blocks.rows[lower], blocks.rows[upper]),
        *no_updates * 2,
    ]


def _overlaps(storage: _Storage) -> Tables:
    blocks, sources = storage.blocks, storage.block_of_row
    targets = storage.block_of_column[blocks.rows]
    firsts = np.flatnonzero(np.diff(sources, prepend=-1) | np.diff(targets, prepend=-1))
    lengths = np.diff(firsts, append=len(targets))
    source, target = sources[firsts], targets[firsts]
    kept = np.flatnonzero((source >= blocks.short) & (source != target))
    kept = kept[np.argsort(target[kept], kind="stable")]
    overlaps = np.column_stack([source - blocks.short, firsts - blocks.starts[source], lengths])
    supernodes = np.arange(blocks.short, len(blocks.widths) + 1)
    return [np.searchsorted(target[kept], supernodes), overlaps[kept]]
