"""The index tables that the kernel reads, in the order of the `read` functions in the kernel."""

import functools

import numpy as np

from unrolled_qp.definitions.constants import PANEL_WIDTH
from unrolled_qp.kkt.analysis import Analysis, analyse, pairs_in_columns
from unrolled_qp.kkt.fill import is_large
from unrolled_qp.kkt.native import large_tables
from unrolled_qp.kkt.native.packing import Tables, runs
from unrolled_qp.kkt.structure import Structure

_SHORT = 24  # the most entries below the pivot of a column whose updates are listed


def matrix_rows(structure: Structure) -> Tables:
    n, m = structure.n, structure.m
    starts = np.searchsorted(structure.rows, np.arange(n + m + 1))
    lengths = np.diff(starts)
    by_length = np.lexsort((lengths, np.arange(n + m) >= n))
    of_each = runs(lengths[by_length], 0, n), runs(lengths[by_length], n, n + m)
    return [np.array([n, m]), starts, structure.columns, by_length, *of_each]


@functools.lru_cache(maxsize=64)
def factor_columns(structure: Structure) -> Tables:
    """For a factorisation in which any diagonal may be new."""
    if is_large(structure):
        return large_tables.factor_columns(structure)
    return columns_in_blocks(structure, analyse(structure), np.ones(structure.size, bool))


def factor_entries(structure: Structure) -> int:
    return large_tables.entries(structure) if is_large(structure) else len(analyse(structure).rows)


def columns_in_blocks(structure: Structure, analysis: Analysis, varies: np.ndarray) -> Tables:
    """The columns that no unknown in `varies` reaches come first, as the constant block."""
    is_late, is_long, level = _classify(analysis, varies)
    # Short columns of one level do not wait for each other, and those of one length share code.
    keys = analysis.below * ~is_long, level * ~is_long, is_long, is_late
    factor = analysis.permuted(np.lexsort(keys))
    ends = np.cumsum([0, *np.bincount(2 * is_late + is_long, minlength=4)])
    return [
        np.array([structure.n, structure.m, structure.stored, False, structure.size]),
        *(factor.starts, factor.order[factor.rows], factor.sources),
        runs(factor.below, 0, len(level)),
        *_block(factor, *ends[:3]),
        *_block(factor, *ends[2:]),
    ]


def _classify(analysis: Analysis, varies: np.ndarray) -> tuple[np.ndarray, ...]:
    """A column is late or long if one below it in the elimination tree, and in its block, is."""
    is_late, is_long = analysis.reached_from(varies), (analysis.below > _SHORT).tolist()
    level = [0] * len(is_long)
    for child, parent in analysis.tree():
        if is_late[child] == is_late[parent]:
            is_long[parent] |= is_long[child]
            level[parent] = max(level[parent], level[child] + 1)
    return is_late, np.array(is_long), np.array(level)


def _block(factor: Analysis, first: int, first_long: int, last: int) -> Tables:
    _, starts, rows, columns, _ = factor
    # An entry updates the column of its row, with the rest of its own column. If that rest is as
    # long as the target, it has the target's rows.
    rest = starts[columns + 1] - np.arange(len(rows))
    is_below = rows != columns

    pushed = np.flatnonzero(is_below & (first <= columns) & (columns < first_long))
    upper, lower = pairs_in_columns(pushed, starts[columns[pushed] + 1])
    targets = factor.locate(rows[lower], rows[upper])

    is_pulled = is_below & (first_long <= columns) & (columns < last)
    covers_panel = is_pulled & _starts_panel(factor)[rows] & (rest == np.diff(starts)[rows])
    for offset in range(PANEL_WIDTH):
        is_pulled[np.flatnonzero(covers_panel) + offset] = False

    def by_row(is_listed: np.ndarray) -> Tables:
        entries = np.flatnonzero(is_listed)
        entries = entries[np.argsort(rows[entries], kind="stable")]
        return [np.searchsorted(rows[entries], np.arange(len(starts))), entries, columns[entries]]

    short = runs(factor.below, first, first_long), targets
    return [np.array([first, first_long, last]), *short, *by_row(covers_panel), *by_row(is_pulled)]


def _starts_panel(analysis: Analysis) -> np.ndarray:
    """Marks disjoint runs of columns in which each has the rows of the last, but for its pivot."""
    lengths, size = np.diff(analysis.starts), len(analysis.order)
    first_below = analysis.rows[analysis.starts[:-2] + 1]
    continues = (lengths[:-1] == lengths[1:] + 1) & (first_below == np.arange(1, size))
    starts_panel, run = np.zeros(size, bool), 1
    for column in range(1, size):
        run = run + 1 if continues[column - 1] else 1
        if run == PANEL_WIDTH:
            starts_panel[column - PANEL_WIDTH + 1], run = True, 0
    return starts_panel
