"""A symbolic factorisation entry by entry, for the sparse back end. It needs no kernel."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from unrolled_qp.definitions.constants import LARGE_FACTOR, ROWS_FIRST_WORK
from unrolled_qp.kkt.fill import is_large
from unrolled_qp.kkt.native import library
from unrolled_qp.kkt.native.packing import unpacked
from unrolled_qp.kkt.ordering import minimum_degree
from unrolled_qp.kkt.structure import Structure
from unrolled_qp.problem.cache import bounded_cache


class Analysis(NamedTuple):
    """The factor's lower triangle, column by column in pivot order, each with its pivot first."""

    order: np.ndarray  # the unknown that each pivot eliminates
    starts: np.ndarray  # where each column's entries start, and where the last one's end
    rows: np.ndarray  # each entry's row
    columns: np.ndarray  # each entry's column
    sources: np.ndarray  # the stored value that each entry starts from, or -1 for zero

    @property
    def below(self) -> np.ndarray:
        """How many entries each column has below its pivot."""
        return np.diff(self.starts).astype(np.int64) - 1

    @property
    def work(self) -> int:
        """The multiply-adds of one factorisation."""
        return int(self.below @ (self.below + 1)) // 2

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        size = np.int64(len(self.order))
        return np.searchsorted(self.columns * size + self.rows, columns * size + rows)

    def tree(self) -> Iterator[tuple[int, int]]:
        """Each column with its parent in the elimination tree, children first."""
        children = np.flatnonzero(self.below)
        return zip(children.tolist(), self.rows[self.starts[children] + 1].tolist(), strict=True)


@bounded_cache
def analyse(structure: Structure) -> Analysis:
    """The kernel's factor where it has one, since the sparse back end can stand in for it."""
    if library.is_available() and not is_large(structure):
        return from_tables(unpacked(library.binding().factor_columns(*structure.for_kernel)))
    return analyse_without_kernel(structure)


def from_tables(tables: Iterator[np.ndarray]) -> Analysis:
    """The factor whose tables come next."""
    _, starts, unknowns, sources = itertools.islice(tables, 4)
    order = unknowns[starts[:-1]]
    rows, columns = np.argsort(order)[unknowns], np.repeat(np.arange(len(order)), np.diff(starts))
    return Analysis(*(t.astype(np.int32) for t in (order, starts, rows, columns, sources)))


def analyse_without_kernel(structure: Structure) -> Analysis:
    """By minimum degree, which misjudges dense rows: so eliminating the rows first is tried too."""
    best = _by_minimum_degree(structure)
    other = _with_rows_first(structure, best)
    return other if other and other.work < ROWS_FIRST_WORK * best.work else best


def pairs_in_columns(entries: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs each of the rising `entries` with itself and all below it, up to its column's end."""
    upper = np.repeat(entries, ends - entries)
    return upper, upper + np.arange(len(upper)) - np.searchsorted(upper, upper)


def _by_minimum_degree(structure: Structure) -> Analysis:
    order, strict = minimum_degree(structure.graph())
    strict.data[:] = 1  # fill counts even where it cancelled or underflowed
    factor = (strict + scipy.sparse.identity(structure.size, format="csc")).sorted_indices()
    return _with_sources(structure, order, factor.indptr, factor.indices)


def _with_rows_first(structure: Structure, known: Analysis) -> Analysis | None:
    """The known order with the rows moved to its front, unless that doubles the fill."""
    if len(known.rows) > LARGE_FACTOR:  # trying an order takes a microsecond for each entry
        return None
    order = known.order[np.argsort(known.order < structure.n, kind="stable")]
    pivot_of = np.argsort(order)
    ends = np.sort([pivot_of[structure.rows], pivot_of[structure.columns]], axis=0)
    patterns: list[set[int]] = [{column} for column in range(len(order))]
    for column, row in ends.T.tolist():
        patterns[column].add(row)

    starts, rows = [0], []
    for pattern in patterns:
        pivot, *below = sorted(pattern)
        rows += [pivot, *below]
        starts.append(len(rows))
        if len(rows) > 2 * len(known.rows):
            return None
        if below:
            patterns[below[0]].update(below)
    return _with_sources(structure, order, np.array(starts), np.array(rows))


def _with_sources(
    structure: Structure, order: np.ndarray, starts: np.ndarray, rows: np.ndarray
) -> Analysis:
    columns = np.repeat(np.arange(len(order)), np.diff(starts))
    tables = order, starts, rows, columns, np.full(len(rows), -1)
    analysis = Analysis(*(table.astype(np.int32) for table in tables))
    lower = np.flatnonzero(structure.rows >= structure.columns)
    pivot_of = np.argsort(order)
    i, j = pivot_of[structure.rows[lower]], pivot_of[structure.columns[lower]]
    analysis.sources[analysis.locate(np.maximum(i, j), np.minimum(i, j))] = lower
    return analysis
