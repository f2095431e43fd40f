"""Which back end a problem gets, as far as the drivers must know before they build one."""

import dataclasses

import numpy as np

from unrolled_qp import kkt
from unrolled_qp.kkt import fill
from unrolled_qp.kkt.choice import choose_portable
from unrolled_qp.problem.cache import bounded_cache
from unrolled_qp.problem.layout import Layout
from unrolled_qp.problem.qp import QP, float_of
from unrolled_qp.solvers.solver import Solver


@bounded_cache
def structure_of(layout: Layout) -> kkt.Structure:
    return kkt.Structure(layout.P, layout.C)


def is_large(qp: QP) -> bool:
    return fill.is_large(structure_of(Layout.of(qp)))


def resolved(backend: str | None, qp: QP) -> str | None:
    """None stays so wherever it means a factorisation. A problem that cannot fit raises."""
    return _resolved(backend, structure_of(Layout.of(qp)), float_of(qp))


def direct(backend: str | None, qp: QP) -> str | None:
    """For the fallback's and the derivative's ill-conditioned systems: a factor, if one fits."""
    return resolved(None if backend == "cg" else backend, qp)


def is_dense(backend: str | None, qp: QP) -> bool:
    return (backend or kkt.choose(structure_of(Layout.of(qp)), qp.q.dtype)) == "dense"


def portable(qp: QP) -> str:
    """The choice on an accelerator."""
    return choose_portable(structure_of(Layout.of(qp)), qp.q.dtype)


def on(backend: str | None, solver: Solver) -> Solver:
    return solver if backend == solver.backend else dataclasses.replace(solver, backend=backend)


def _resolved(backend: str | None, structure: kkt.Structure, dtype: np.dtype) -> str | None:
    chosen = backend or kkt.choose(structure, dtype)
    kkt.require_room(structure, dtype, chosen)
    return chosen if chosen == "cg" else backend
