"""The quasi-definite system that every method solves, and its back ends."""

import jax

from unrolled_qp.kkt.analysis import Structure, analyse
from unrolled_qp.kkt.cg import CGKKT
from unrolled_qp.kkt.dense import DenseKKT
from unrolled_qp.kkt.native import NativeKKT, library
from unrolled_qp.kkt.sparse import SparseKKT
from unrolled_qp.kkt.system import KKT
from unrolled_qp.problem.sparse import SparseMatrix

BACKENDS: dict[str, type[KKT]] = {
    "native": NativeKKT,
    "sparse": SparseKKT,
    "dense": DenseKKT,
    "cg": CGKKT,
}

# Roughly how many dense multiply-adds run in the time of one indexed one.
_DENSE_ADVANTAGE = 50


def build(P: SparseMatrix, C: SparseMatrix, backend: str | None = None) -> KKT:
    """The system of one problem, on the named back end or the fastest one at hand."""
    return BACKENDS[backend or _choose(Structure(P.pattern, C.pattern))].build(P, C)


def direct(backend: str | None) -> str | None:
    """The back end for what conjugate gradients cannot do: pivots' signs, and rigid systems."""
    return None if backend == "cg" else backend


def _choose(structure: Structure) -> str:
    if jax.default_backend() == "cpu":
        if library.is_available():
            return "native"
        library.warn_once()
    n, m = structure.n, structure.m
    dense_work = n**3 / 6 + m * n**2
    return "sparse" if _DENSE_ADVANTAGE * analyse(structure).work < dense_work else "dense"
