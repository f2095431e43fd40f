"""Whole solves and their gradients in the C++ kernel, for the solvers that it implements.

The steps in JAX define each method. Their C++ twin in kernel/core is tested against them.
"""

from unrolled_qp.engine.fused.calls import solve, vjp
from unrolled_qp.engine.fused.direct import DirectSolver, cores
from unrolled_qp.kkt.native import cuda, library
from unrolled_qp.solvers.fused import is_implemented
from unrolled_qp.solvers.solver import Solver

__all__ = ["DirectSolver", "can_run", "cores", "is_chosen", "solve", "vjp"]


def is_chosen(backend: str | None) -> bool:
    """Naming a back end asks for the steps in JAX."""
    return backend is None and (library.runs_here() or cuda.choice_here() is not None)


def can_run(solver: Solver | None) -> bool:
    return solver is not None and is_implemented(solver) and is_chosen(solver.backend)
