"""The quasi-definite system that every method solves, and its back ends."""

from unrolled_qp.kkt.capacity import require_room
from unrolled_qp.kkt.cg import CGKKT
from unrolled_qp.kkt.choice import choose
from unrolled_qp.kkt.dense import DenseKKT
from unrolled_qp.kkt.native.backend import NativeKKT
from unrolled_qp.kkt.sparse import SparseKKT
from unrolled_qp.kkt.structure import Structure
from unrolled_qp.kkt.system import KKT
from unrolled_qp.problem.sparse import SparseMatrix

BACKENDS: dict[str, type[KKT]] = {
    "native": NativeKKT,
    "sparse": SparseKKT,
    "dense": DenseKKT,
    "cg": CGKKT,
}


def build(P: SparseMatrix, C: SparseMatrix, backend: str | None = None) -> KKT:
    """The system of one problem, on the named back end or the fastest one at hand."""
    structure = Structure(P.pattern, C.pattern)
    backend = backend or choose(structure, P.dtype)
    require_room(structure, P.dtype, backend)
    return BACKENDS[backend].build(P, C)
