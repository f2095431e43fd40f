"""Choosing a back end from the device and the predicted fill."""

from collections.abc import Callable

import numpy as np

from unrolled_qp.kkt import capacity, fill
from unrolled_qp.kkt.analysis import analyse
from unrolled_qp.kkt.native import library
from unrolled_qp.kkt.structure import Structure

# A factorisation in the kernel is too slow if it takes both this many multiply-adds, which is about
# ten seconds, and as long as several thousand products.
_SLOW, _SLOW_PER_VALUE = 1e11, 2e5
_MOST_LISTED = 1e7  # multiply-adds, each of which the sparse back end lists in a table
_DENSE_ADVANTAGE = 50  # dense multiply-adds in the time of one indexed one
_SMALL_MATRIX = 2**22  # entries. A larger one is formed only if the data nearly fills it.


def choose(structure: Structure, dtype: np.dtype) -> str:
    if not library.runs_here():
        return choose_portable(structure, dtype)
    return "native" if is_worth_factoring(structure, dtype, capacity.memory_limit) else "cg"


def is_worth_factoring(structure: Structure, dtype: np.dtype, limit: Callable[[], float]) -> bool:
    """Whether the kernel's factor is quick enough, and fits in `limit()` bytes."""
    if not fill.is_large(structure):
        return True
    patience = max(_SLOW, _SLOW_PER_VALUE * (structure.stored + structure.size))
    is_quick = fill.predict(structure).work <= patience
    return is_quick and capacity.has_room(structure, dtype, "native", limit)


def choose_portable(structure: Structure, dtype: np.dtype) -> str:
    """Among the back ends in pure JAX."""
    n, m = structure.n, structure.m
    work = (fill.predict(structure) if fill.is_large(structure) else analyse(structure)).work
    costs = {"cg": np.inf}
    if work <= _MOST_LISTED:
        costs["sparse"] = _DENSE_ADVANTAGE * work
    if n * (n + m) <= max(_SMALL_MATRIX, 8 * structure.stored):
        costs["dense"] = n**3 / 6 + m * n**2
    return min(costs, key=lambda name: (not capacity.has_room(structure, dtype, name), costs[name]))
