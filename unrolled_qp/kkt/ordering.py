"""Orders of elimination that keep a factor sparse. The libraries find them."""

from collections.abc import Callable

import numpy as np
import pymetis
import qdldl
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from unrolled_qp.kkt.structure import Graph

_PEELINGS = 4


def minimum_degree(graph: Graph) -> tuple[np.ndarray, scipy.sparse.csc_matrix]:
    """The approximate minimum degree order, and the factor's strict lower triangle in it.

    qdldl only offers the order inside a factorisation, so it gets a diagonally dominant matrix of
    this pattern. That takes all the time and memory of the factor.
    """
    size = graph.shape[0]
    upper = scipy.sparse.triu(graph, format="csc") + (size + 1.0) * scipy.sparse.identity(size)
    strict, _, order = qdldl.Solver(scipy.sparse.csc_matrix(upper), upper=True).factors()
    return np.asarray(order), scipy.sparse.csc_matrix(strict)


def nested_dissection(graph: Graph) -> np.ndarray:
    """METIS's order, whose cost does not depend on the fill."""
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    return np.asarray(pymetis.nested_dissection(adjacency)[0])


def envelope_heights(graph: Graph) -> np.ndarray:
    """How many entries each column has below its pivot, at most, in a banded order."""
    size = graph.shape[0]
    order = reverse_cuthill_mckee(scipy.sparse.csr_matrix(graph), symmetric_mode=True)
    position, (rows, columns) = np.argsort(order), graph.nonzero()
    first = np.arange(size)
    np.minimum.at(first, position[rows], position[columns])
    return np.cumsum(np.bincount(first, minlength=size) - 1)


def around_core(graph: Graph) -> tuple[Graph, Callable[[np.ndarray], np.ndarray]]:
    """The part that needs ordering, and a function that extends its order to the whole graph.

    Unknowns with a single neighbour cause no fill, and come first. Dense ones come last, since
    they would slow either library down and mislead it.
    """
    size = graph.shape[0]
    is_left, peeled = np.ones(size, bool), []
    for _ in range(_PEELINGS):
        degrees = graph @ is_left.astype(np.int32)
        peeled.append(np.flatnonzero(is_left & (degrees <= 1)))
        is_left[peeled[-1]] = False
    is_dense = is_left & (degrees > 10 * np.sqrt(size))
    dense, core = np.flatnonzero(is_dense), np.flatnonzero(is_left & ~is_dense)
    dense = dense[np.argsort(degrees[dense], kind="stable")]
    return graph[core][:, core], lambda order: np.concatenate([*peeled, core[order], dense])
