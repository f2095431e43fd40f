"""A symbolic factorisation entry by entry, done on the host once for each pattern."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from unrolled_qp.kkt.fill import LARGE
from unrolled_qp.kkt.ordering import minimum_degree
from unrolled_qp.kkt.structure import Structure

_USUAL_STEPS = 6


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
        return int(np.sum(_work(self.below)))

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        size = np.int64(len(self.order))
        return np.searchsorted(self.columns * size + self.rows, columns * size + rows)

    def tree(self) -> Iterator[tuple[int, int]]:
        """Each column with its parent in the elimination tree, children first."""
        children = np.flatnonzero(self.below)
        return zip(children.tolist(), self.rows[self.starts[children] + 1].tolist(), strict=True)

    def reached_from(self, unknowns: np.ndarray) -> np.ndarray:
        """Marks the columns that depend on the diagonal of any marked unknown."""
        is_reached = unknowns[self.order].tolist()
        for child, parent in self.tree():
            is_reached[parent] |= is_reached[child]
        return np.array(is_reached)

    def permuted(self, columns: np.ndarray) -> "Analysis":
        """The same factor with its columns in another order, which keeps children first."""
        position = np.argsort(columns)
        entries = np.lexsort((position[self.rows], position[self.columns]))
        starts = np.r_[0, np.cumsum(np.diff(self.starts)[columns])]
        places = position[self.rows[entries]], position[self.columns[entries]]
        return Analysis(self.order[columns], starts, *places, self.sources[entries])


@functools.lru_cache(maxsize=64)
def analyse(structure: Structure) -> Analysis:
    """By minimum degree, which misjudges dense rows: so eliminating the rows first is tried too."""
    best = _by_minimum_degree(structure)
    other = _with_first(structure, best, np.arange(len(best.order)) >= structure.n)
    return other if other and other.work < 0.8 * best.work else best


def analyse_for_steps(structure: Structure, varies: np.ndarray) -> Analysis:
    """For a few factorisations between which only the diagonals of the marked unknowns change."""

    def cost(analysis: Analysis) -> int:
        repeats = np.where(analysis.reached_from(varies), _USUAL_STEPS, 1)
        return int(
            repeats @ (_work(analysis.below) + 3 * analysis.below)
            + 4 * _USUAL_STEPS * len(analysis.rows)
        )

    best = analyse(structure)
    return min(best, _with_first(structure, best, ~varies) or best, key=cost)


def pairs_in_columns(entries: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs each of the rising `entries` with itself and all below it, up to its column's end."""
    upper = np.repeat(entries, ends - entries)
    return upper, upper + np.arange(len(upper)) - np.searchsorted(upper, upper)


def _work(below: np.ndarray) -> np.ndarray:
    return below * (below + 1) // 2


def _by_minimum_degree(structure: Structure) -> Analysis:
    order, strict = minimum_degree(structure.graph())
    strict.data[:] = 1  # fill counts even where it cancelled or underflowed
    factor = (strict + scipy.sparse.identity(structure.size, format="csc")).sorted_indices()
    return _with_sources(structure, order, factor.indptr, factor.indices)


def _with_first(structure: Structure, known: Analysis, is_first: np.ndarray) -> Analysis | None:
    """The known order with the marked unknowns moved to its front, unless that doubles the fill."""
    if len(known.rows) > LARGE:  # trying an order takes a microsecond for each entry
        return None
    order = known.order[np.argsort(~is_first[known.order], kind="stable")]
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
