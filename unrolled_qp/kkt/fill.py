"""Predicting a factor's size and cost, in time and memory that do not depend on them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from unrolled_qp.definitions.constants import LARGE_FACTOR
from unrolled_qp.kkt import ordering
from unrolled_qp.kkt.native import library
from unrolled_qp.kkt.structure import Graph, Structure
from unrolled_qp.problem.cache import bounded_cache

# The multiply-adds that qdldl may spend on an order. An envelope overstates them many times.
_CHEAP, _CHEAP_ENVELOPE = 2e8, 2e9


class Tree(NamedTuple):
    """An elimination tree. Each subtree's columns are adjacent, and its longest child is last."""

    order: np.ndarray  # the unknown that each pivot eliminates
    parents: np.ndarray  # the number of columns, for a root
    below: np.ndarray  # how many entries each column has below its pivot

    @property
    def entries(self) -> int:
        return int(self.below.sum()) + len(self.below)

    @property
    def work(self) -> float:
        """The multiply-adds of one factorisation."""
        return _work(self.below)


def is_large(structure: Structure) -> bool:
    """Whether the factor is held in supernodes, for one problem at a time."""
    return structure.size * (structure.size + 1) // 2 > LARGE_FACTOR and _is_large(structure)


@bounded_cache
def _is_large(structure: Structure) -> bool:
    if library.is_available():
        return library.binding().is_large(*structure.for_kernel)
    return predict(structure).entries > LARGE_FACTOR


@bounded_cache
def predict(structure: Structure) -> Tree:
    """By minimum degree where that is known to be cheap, and else by nested dissection."""
    graph = structure.graph()
    core, extended = ordering.around_core(graph)
    if core.nnz == 0:
        return tree_of(graph, extended(np.arange(core.shape[0])))
    trees = []
    if _work(ordering.envelope_heights(core)) > _CHEAP_ENVELOPE:
        trees.append(tree_of(graph, extended(ordering.nested_dissection(core))))
    if not trees or trees[0].work <= _CHEAP:
        trees.append(tree_of(graph, extended(ordering.minimum_degree(core)[0])))
    return min(trees, key=lambda tree: tree.work)


def tree_of(graph: Graph, order: np.ndarray) -> Tree:
    parents = _parents(lower_triangle(graph, order))
    order, parents, _ = _in_postorder(Tree(order, parents, np.zeros_like(parents)))
    return _in_postorder(Tree(order, parents, _counts(lower_triangle(graph, order), parents)))


def lower_triangle(graph: Graph, order: np.ndarray) -> Graph:
    """The strict one, in pivot order and with sorted rows."""
    return scipy.sparse.tril(graph[order][:, order], k=-1, format="csr").sorted_indices()


def _work(below: np.ndarray) -> float:
    return float(np.sum(below * (below + 1.0)) / 2)


def _parents(lower: Graph) -> np.ndarray:
    """Liu's algorithm, on the few edges that decide: the first to join any two components."""
    size, (rows, columns) = lower.shape[0], lower.nonzero()
    forest = minimum_spanning_tree(Graph((rows.astype(float), (rows, columns)), lower.shape))
    columns, rows = np.sort(forest.nonzero(), axis=0)
    by_row = np.argsort(rows, kind="stable")
    parents, ancestors = [size] * size, [size] * size
    for row, column in zip(rows[by_row].tolist(), columns[by_row].tolist(), strict=True):
        while ancestors[column] < size:
            ancestors[column], column = row, ancestors[column]
        parents[column] = ancestors[column] = row
    return np.array(parents)


def _in_postorder(tree: Tree) -> Tree:
    size, parents = len(tree.order), tree.parents.tolist()
    descendants = [1] * (size + 1)
    for child, parent in enumerate(parents):
        descendants[parent] += descendants[child]
    # From the roots down, each child takes the last stretch that its parent has left.
    place, last_free = [size] * (size + 1), [size - 1] * (size + 1)
    for child in np.lexsort((tree.below, tree.parents))[::-1].tolist():
        place[child] = last_free[parents[child]]
        last_free[child] = place[child] - 1
        last_free[parents[child]] -= descendants[child]
    places = np.array(place)
    moved = np.argsort(places[:-1])
    return Tree(tree.order[moved], places[tree.parents[moved]], tree.below[moved])


def _counts(lower: Graph, parents: np.ndarray) -> np.ndarray:
    """After Gilbert, Ng and Peyton, "An Efficient Algorithm to Compute Row and Column Counts".

    A row of the factor fills the paths from its given entries up to its pivot. So each entry counts
    one for its column and all above it, up to where its path meets that of the next entry.
    """
    size, (rows, columns) = len(parents), lower.nonzero()
    following = np.where(np.diff(rows, append=size) == 0, np.roll(columns, -1), rows)
    meetings = _largest_between(parents, columns, following)
    counts = np.bincount(columns, minlength=size + 1) - np.bincount(meetings, minlength=size + 1)
    totals = counts.tolist()
    for child, parent in enumerate(parents.tolist()):
        totals[parent] += totals[child]
    return np.array(totals[:-1])


def _largest_between(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The largest of each `values[start:end]`, from two stretches of a power of two's length."""
    levels, largest = np.frexp(ends - starts)[1] - 1, np.zeros(len(starts), values.dtype)
    for level in range(levels.max(initial=0) + 1):
        asked, span = np.flatnonzero(levels == level), 1 << level
        largest[asked] = np.maximum(values[starts[asked]], values[ends[asked] - span])
        values = np.maximum(values[:-span], values[span:])
    return largest
