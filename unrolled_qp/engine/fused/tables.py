"""All that the fused kernel needs to know of a problem's patterns, as one array of integers."""

import functools
from typing import NamedTuple

import numpy as np

from unrolled_qp.kkt.analysis import Structure, analyse_for_steps
from unrolled_qp.kkt.native import tables
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.sparse import Matrix, Pattern, SparseMatrix


class Layout(NamedTuple):
    P: Pattern
    G: Pattern
    A: Pattern
    # Whether FlexQP's steps change the diagonals of the variables, of G's rows and of A's.
    varies: tuple[bool, bool, bool] | None  # None if it takes no steps

    @classmethod
    def of(cls, qp: QP, has_penalty: bool = False, has_leader: bool = False) -> "Layout":
        varies = qp.lb is not None or qp.ub is not None, True, has_penalty
        return cls(_pattern(qp.P), _pattern(qp.G), _pattern(qp.A), varies if has_leader else None)


def _pattern(matrix: Matrix) -> Pattern:
    return matrix.pattern if isinstance(matrix, SparseMatrix) else Pattern.full(matrix.shape)


@functools.lru_cache(maxsize=64)
def tables_of(layout: Layout) -> np.ndarray:
    """In the order of `Structure::read` in kernel/fused/call.h."""
    P, G, A, varies = layout
    (g, n), p = G.shape, A.shape[0]
    system = Structure(P, Pattern((g + p, n), np.r_[G.keys, A.keys + g * n]))
    diagonal = P.locate(np.arange(n) * (n + 1))
    own_order = [] if varies is None else _for_steps(system, np.repeat(varies, (n, g, p)))
    parts = [
        np.array([g, P.is_diagonal, bool(own_order)]),
        *_products_and_factor(system),
        *own_order,
        *([] if P.is_diagonal else _products_and_factor(Structure(P, Pattern((0, n), [])))),
        P.locate(P.mirrored_keys),
        np.where(diagonal < P.size, diagonal, -1),
    ]
    return tables.packed(parts)


def _products_and_factor(structure: Structure) -> tables.Tables:
    return tables.matrix_rows(structure) + tables.factor_columns(structure)


def _for_steps(system: Structure, varies: np.ndarray) -> tables.Tables:
    """A factor of which the steps can keep a part, or nothing if they could keep too little."""
    analysis = analyse_for_steps(system, varies)
    is_kept = ~analysis.reached_from(varies)
    if analysis.below[is_kept].sum() <= 0.2 * analysis.below.sum():
        return []
    return tables.staged_columns(system, analysis, varies)
