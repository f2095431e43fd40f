"""All that the fused kernel needs to know of a problem's patterns, as one array of integers.

The kernel makes them, in kernel/core/analysis, but for those of a large factor. Nothing here starts
JAX's runtime.
"""

from typing import NamedTuple

import numpy as np

from unrolled_qp.engine.core.backends import structure_of
from unrolled_qp.kkt import capacity
from unrolled_qp.kkt.choice import is_worth_factoring
from unrolled_qp.kkt.fill import is_large
from unrolled_qp.kkt.native import library, tables
from unrolled_qp.kkt.structure import Structure
from unrolled_qp.problem.cache import bounded_cache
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
        layout = Layout.of(qp)
        varies = not layout.bounds.isdisjoint(("lb", "ub")), True, has_penalty
        return cls(layout, varies if has_primary else None)


def tables_of(analysed: Analysed) -> np.ndarray:
    """In the order of `Structure::read` in kernel/core/call.h."""
    found = tables_unless_large(analysed)
    return _with_large_factors(analysed) if found is None else found


def tables_if_worth_factoring(analysed: Analysed, dtype: np.dtype) -> np.ndarray | None:
    """None where `kkt.choose` would take conjugate gradients on a CPU. It orders only once."""
    found = tables_unless_large(analysed)
    if found is None and is_worth_factoring(
        structure_of(analysed.layout), dtype, capacity.host_memory
    ):
        return _with_large_factors(analysed)
    return found


def _from_kernel(analysed: Analysed, *large_factors: np.ndarray | None) -> np.ndarray | None:
    (P, G, A, _), varies = analysed
    matrices = P.shape[0], P.keys, G.shape[0], G.keys, A.shape[0], A.keys
    return library.binding().structure_tables(*matrices, varies, *large_factors)


tables_unless_large = bounded_cache(_from_kernel)


@bounded_cache
def _with_large_factors(analysed: Analysed) -> np.ndarray:
    P = analysed.layout.P
    system, cost = structure_of(analysed.layout), Structure(P, Pattern((0, P.shape[0]), []))
    of_system = tables.factor_columns(system) if is_large(system) else None
    of_cost = tables.factor_columns(cost) if not P.is_diagonal and is_large(cost) else None
    found = _from_kernel(analysed, of_system, of_cost)
    assert found is not None
    return found
