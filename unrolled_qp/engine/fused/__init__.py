"""Whole solves and their gradients in the C++ kernel, for the solvers that it implements.

The steps in JAX define each method. Their C++ twin in kernel/core is tested against them.
"""

from unrolled_qp.engine.fused.calls import solve, vjp
from unrolled_qp.kkt.native import library
from unrolled_qp.methods import FlexQP, InteriorPoint
from unrolled_qp.policies import Fast, Mehrotra
from unrolled_qp.solvers.solver import Solver, options_of

__all__ = ["can_run", "is_chosen", "solve", "vjp"]

_SOLVERS = ((FlexQP, Fast), (InteriorPoint, Mehrotra))


def is_chosen(backend: str | None) -> bool:
    """Naming a back end asks for the steps in JAX."""
    return backend is None and library.runs_here()


def can_run(solver: Solver | None) -> bool:
    """Not a subclass, which may take other steps."""
    if solver is None or (type(solver.method), type(solver.policy)) not in _SOLVERS:
        return False
    if isinstance(solver.policy, Mehrotra) and options_of(solver.policy) != options_of(Mehrotra()):
        return False  # the kernel has only the default step fraction
    return solver.posterior is None and is_chosen(solver.backend)
