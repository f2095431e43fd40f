"""The index tables that the kernel reads, in the order of the structs in algebra.h."""

import functools

import numpy as np

from unrolled_qp.kkt.analysis import Analysis, Structure, analyse

_PANEL = 4  # kPanel in algebra.h


def matrix_rows(structure: Structure) -> list[np.ndarray]:
    starts = np.searchsorted(structure.rows, np.arange(structure.n + structure.m + 1))
    return [starts, structure.columns]


def factor_columns(structure: Structure) -> list[np.ndarray]:
    analysis = analyse(structure)
    return [analysis.order, analysis.starts, analysis.rows]


@functools.lru_cache(maxsize=64)
def elimination(structure: Structure) -> list[np.ndarray]:
    """The factor, its sources, and its entries by row: those for panels, then the others."""
    analysis = analyse(structure)
    _, starts, rows, columns, sources = analysis
    # An entry updates the column of its row, with the rest of its own column. If that rest is as
    # long as the target, it has the target's rows.
    rest = starts[columns + 1] - np.arange(len(rows))
    is_below = rows != columns
    covers_panel = is_below & _starts_panel(analysis)[rows] & (rest == np.diff(starts)[rows])
    is_scattered = is_below.copy()
    for offset in range(_PANEL):
        is_scattered[np.flatnonzero(covers_panel) + offset] = False

    def by_row(is_listed: np.ndarray) -> list[np.ndarray]:
        entries = np.flatnonzero(is_listed)
        entries = entries[np.argsort(rows[entries], kind="stable")]
        return [np.searchsorted(rows[entries], np.arange(len(starts))), entries, columns[entries]]

    return [*factor_columns(structure), sources, *by_row(covers_panel), *by_row(is_scattered)]


def _starts_panel(analysis: Analysis) -> np.ndarray:
    """Marks disjoint runs of columns in which each has the rows of the last, but for its pivot."""
    lengths, size = np.diff(analysis.starts), len(analysis.order)
    first_below = analysis.rows[analysis.starts[:-2] + 1]
    continues = (lengths[:-1] == lengths[1:] + 1) & (first_below == np.arange(1, size))
    starts_panel, run = np.zeros(size, bool), 1
    for column in range(1, size):
        run = run + 1 if continues[column - 1] else 1
        if run == _PANEL:
            starts_panel[column - _PANEL + 1], run = True, 0
    return starts_panel
