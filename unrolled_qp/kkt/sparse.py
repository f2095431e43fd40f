"""The sparse back end in pure JAX: an LDL' scheduled by levels of the elimination tree.

Columns on one level do not depend on each other, so their updates run as one gather and one
scatter. Levels are cut into rounds of equal width for `scan`, which keeps the program small.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from unrolled_qp.definitions.constants import REPAIRED_PIVOT, TINY_PIVOT
from unrolled_qp.kkt.analysis import Analysis, analyse, pairs_in_columns
from unrolled_qp.kkt.structure import Structure
from unrolled_qp.kkt.system import KKT, Pair
from unrolled_qp.problem.cache import bounded_cache
from unrolled_qp.problem.sparse import Pattern, SparseMatrix
from unrolled_qp.problem.standard import Products


class SparseKKT(KKT):
    P: SparseMatrix
    C: SparseMatrix
    structure: Structure = eqx.field(static=True)

    @classmethod
    def build(cls, P: SparseMatrix, C: SparseMatrix) -> Self:
        return cls(P, C, Structure(P.pattern, C.pattern))

    def multiply(self, x: Array, v: Array) -> Products:
        return Products(*(slots.add(terms) for slots, terms in self._terms(x, v)))

    def largest_terms(self, x: Array, v: Array) -> Products:
        return Products(*(slots.max(jnp.abs(terms)) for slots, terms in self._terms(x, v)))

    def _terms(self, x: Array, v: Array) -> list[tuple[Any, Array]]:
        P, C = _positions(self.structure.P), _positions(self.structure.C)
        return [
            (jnp.zeros_like(x).at[P.rows], self.P.values * x[P.columns]),
            (jnp.zeros_like(x).at[C.columns], self.C.values * v[C.rows]),
            (jnp.zeros_like(v).at[C.rows], self.C.values * x[C.columns]),
        ]

    def scaled(self, x: Array, v: Array) -> Self:
        P, C = _positions(self.structure.P), _positions(self.structure.C)
        return self.build(
            self.P.with_values(self.P.values * x[P.rows] * x[P.columns]),
            self.C.with_values(self.C.values * v[C.rows] * x[C.columns]),
        )

    def decompose(self, a: Array, d: Array) -> tuple[Any, Array]:
        analysis, schedule = analyse(self.structure), _schedule(self.structure)
        pivots = analysis.starts[:-1]
        signs = jnp.asarray(np.where(analysis.order < self.structure.n, 1, -1), a.dtype)
        stored = jnp.concatenate([self.P.values, self.C.values, jnp.zeros(1, a.dtype)])
        entries = stored[np.append(analysis.sources, -1)]  # padding works on the spare last entry
        entries = entries.at[pivots].add(jnp.concatenate([a, -d])[analysis.order])

        def eliminate(entries: Array, indices: Any) -> tuple[Array, None]:
            target, left, right, pivot, column = indices
            divisor, _ = _repair(entries[pivot], signs[column])
            return entries.at[target].add(-entries[left] * entries[right] / divisor), None

        entries, _ = lax.scan(eliminate, entries, schedule.updates)
        D, repaired = _repair(entries[pivots], signs)
        return (entries[:-1] / D[analysis.columns]).at[pivots].set(D), repaired.any()

    def substitute(self, factors: Any, rhs: Pair) -> Pair:
        return substituted(self.structure, factors, rhs)


def substituted(structure: Structure, factor: Array, rhs: Pair) -> Pair:
    """`factor` holds L, with D in the place of its unit diagonal."""
    analysis, rounds = analyse(structure), _schedule(structure).entries
    L, D = jnp.pad(factor, (0, 1)), factor[analysis.starts[:-1]]

    def forward(u: Array, indices: Any) -> tuple[Array, None]:
        entry, row, column = indices
        return u.at[row].add(-L[entry] * u[column]), None

    def backward(u: Array, indices: Any) -> tuple[Array, None]:
        entry, row, column = indices
        return u.at[column].add(-L[entry] * u[row]), None

    u, _ = lax.scan(forward, jnp.pad(jnp.concatenate(rhs)[analysis.order], (0, 1)), rounds)
    u, _ = lax.scan(backward, jnp.pad(u[:-1] / D, (0, 1)), rounds, reverse=True)
    solution = u[np.argsort(analysis.order)]
    return solution[: structure.n], solution[structure.n :]


class _Positions(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray


@bounded_cache
def _positions(pattern: Pattern) -> _Positions:
    """Unsigned, or else JAX would add a constant as large to each use, to wrap negative indices."""
    return _Positions(pattern.rows.astype(np.uint32), pattern.columns.astype(np.uint32))


def _repair(pivots: Float[Array, " k"], signs: Float[Array, " k"]) -> tuple[Array, Array]:
    sound = signs * pivots > TINY_PIVOT.of(pivots.dtype)
    repaired = signs * jnp.maximum(jnp.abs(pivots), REPAIRED_PIVOT.of(pivots.dtype))
    return jnp.where(sound, pivots, repaired), ~sound


class _Schedule(NamedTuple):
    updates: np.ndarray  # rounds x (target, left, right, pivot, column) x width
    entries: np.ndarray  # rounds x (entry, row, column) x width


@bounded_cache
def _schedule(structure: Structure) -> _Schedule:
    analysis = analyse(structure)
    _, starts, rows, columns, _ = analysis
    levels, spare, size = _levels(analysis), len(rows), len(analysis.order)
    below = np.flatnonzero(rows != columns)

    right, left = pairs_in_columns(below, starts[columns[below] + 1])
    column = columns[right]
    updates = [analysis.locate(rows[left], rows[right]), left, right, starts[column], column]
    entries = [below, rows[below], columns[below]]
    return _Schedule(
        _in_rounds(np.stack(updates), levels[column], padding=[spare, spare, spare, spare, 0]),
        _in_rounds(np.stack(entries), levels[columns[below]], padding=[spare, size, size]),
    )


def _levels(analysis: Analysis) -> np.ndarray:
    """Each column's height in the elimination tree."""
    levels = np.zeros(len(analysis.order), np.int64)
    for child, parent in analysis.tree():
        levels[parent] = max(levels[parent], levels[child] + 1)
    return levels


def _in_rounds(jobs: np.ndarray, levels: np.ndarray, padding: list[int]) -> np.ndarray:
    """Lays the columns of `jobs` out in padded rounds, none of which mixes levels."""
    counts = np.bincount(levels, minlength=1)
    width = max(len(levels) // len(counts), 1)
    padded = -(-counts // width) * width
    shifts = np.cumsum(padded - counts) - (padded - counts)
    slots = np.arange(len(levels)) + np.repeat(shifts, counts)
    table = np.repeat(np.array(padding, np.int32)[:, None], padded.sum(), axis=1)
    table[:, slots] = jobs[:, np.argsort(levels, kind="stable")]
    return table.reshape(len(jobs), -1, width).swapaxes(0, 1)
