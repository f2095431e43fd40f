"""OSQP's adjoint derivatives, from the implicit derivative of `solve`."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from unrolled_qp.engine.batching import programs
from unrolled_qp.engine.solve import solve
from unrolled_qp.engine.workspace import WorkspaceSolution
from unrolled_qp.forks import require_runtime
from unrolled_qp.interop.osqp.data import Data
from unrolled_qp.interop.osqp.settings import Settings
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Start
from unrolled_qp.problem.sparse import SparseMatrix


class CSC(scipy.sparse.csc_matrix):
    """SciPy's matrix, which also answers to the names in OSQP's own."""

    x = property(lambda self: self.data)
    i = property(lambda self: self.indices)
    p = property(lambda self: self.indptr)
    m = property(lambda self: self.shape[0])
    n = property(lambda self: self.shape[1])
    nzmax = property(lambda self: self.nnz)


class Gradients(NamedTuple):
    """Of a loss, with respect to the data. That of `P` is symmetric."""

    P: SparseMatrix
    q: np.ndarray
    A: SparseMatrix
    l: np.ndarray
    u: np.ndarray

    @classmethod
    def of(
        cls, data: Data, at: WorkspaceSolution, dx: np.ndarray, dy: np.ndarray, settings: Settings
    ) -> "Gradients":
        """`dx` and `dy` are the loss's gradients with respect to the solution."""
        require_runtime()
        tolerances = {"eps_abs": settings.eps_abs, "eps_rel": settings.eps_rel}
        with jax.enable_x64(True):
            arguments = data.arrays(), (at.x, at.z), (dx, dy), tolerances
            gradients, is_reliable = jax.device_get(programs.call(_vjp, *arguments))
        if not is_reliable:
            warnings.warn(
                "The solution may not be differentiable here: it is not unique, or a constraint "
                "is weakly active, or the active rows are dependent.",
                stacklevel=3,
            )
        return cls(*(gradients[name] for name in ("P", "q", "G", "h_lower", "h")))


def as_csc(matrix: SparseMatrix, only_upper_half: bool = False) -> CSC:
    """A copy that stores every entry of the pattern, even if it is zero."""
    rows, columns = matrix.pattern.rows, matrix.pattern.columns
    kept = rows <= columns if only_upper_half else slice(None)
    return CSC((np.asarray(matrix.values)[kept], (rows[kept], columns[kept])), matrix.pattern.shape)


def _vjp(arrays: dict[str, Any], point: Any, cotangents: Any, tolerances: Any) -> Any:
    """The solve starts at its solution, so it has next to nothing to do."""

    def solution_of(arrays: dict[str, Any]) -> Any:
        solution = solve(QP(**arrays), warm_start=Start(point[0], z=point[1]), **tolerances)
        return (solution.x, solution.z), solution.reliable_gradient

    _, vjp, is_reliable = jax.vjp(solution_of, arrays, has_aux=True)
    return vjp(cotangents)[0], is_reliable
