"""All that the fused kernel needs to know of a problem's patterns, as one array of integers."""

import functools
from typing import NamedTuple

import numpy as np

from unrolled_qp.engine.core.backends import structure_of
from unrolled_qp.kkt.analysis import analyse_for_steps
from unrolled_qp.kkt.fill import is_large
from unrolled_qp.kkt.native import tables
from unrolled_qp.kkt.native.packing import Tables, packed
from unrolled_qp.kkt.structure import Structure
from unrolled_qp.problem.layout import Layout
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.sparse import Pattern


class Analysed(NamedTuple):
    """What the tables depend on."""

    layout: Layout
    # Whether FlexQP's steps change the diagonals of the variables, of G's rows and of A's.
    varies: tuple[bool, bool, bool] | None  # None if it takes no steps

    @classmethod
    def of(cls, qp: QP, has_penalty: bool = False, has_primary: bool = False) -> "Analysed":
        varies = qp.lb is not None or qp.ub is not None, True, has_penalty
        return cls(Layout.of(qp), varies if has_primary else None)


@functools.lru_cache(maxsize=64)
def tables_of(analysed: Analysed) -> np.ndarray:
    """In the order of `Structure::read` in kernel/core/call.h."""
    layout, varies = analysed
    P, system, (n, g, p) = layout.P, structure_of(layout), layout.sizes.values()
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
    return packed(parts)


def _products_and_factor(structure: Structure) -> Tables:
    return tables.matrix_rows(structure) + tables.factor_columns(structure)


def _for_steps(system: Structure, varies: np.ndarray) -> Tables:
    """A factor with a constant block that all steps share, or nothing if that would be small."""
    if is_large(system):
        return []
    analysis = analyse_for_steps(system, varies)
    is_kept = ~analysis.reached_from(varies)
    if analysis.below[is_kept].sum() <= 0.2 * analysis.below.sum():
        return []
    return tables.columns_in_blocks(system, analysis, varies)
