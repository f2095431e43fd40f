"""Whole solves and their gradients in the C++ kernel, for the solvers that it holds a copy of.

The steps in JAX define each method. The copy in kernel/fused is tested against them.
"""

from unrolled_qp.engine.fused.operands import pull_back, solve
from unrolled_qp.engine.solver import Solver, options_of
from unrolled_qp.kkt.native import library
from unrolled_qp.methods import FlexQP, InteriorPoint
from unrolled_qp.policies import Fast, Mehrotra

__all__ = ["can_run", "is_chosen", "pull_back", "solve"]

_SOLVERS = ((FlexQP, Fast), (InteriorPoint, Mehrotra))


def is_chosen(backend: str | None) -> bool:
    """Naming a back end asks for the steps in JAX."""
    return backend is None and library.runs_here()


def can_run(solver: Solver | None) -> bool:
    """Not a subclass, which may take other steps."""
    if solver is None or (type(solver.method), type(solver.policy)) not in _SOLVERS:
        return False
    if isinstance(solver.policy, Mehrotra) and options_of(solver.policy) != options_of(Mehrotra()):
        return False  # the kernel has the usual step fraction alone
    return solver.posterior is None and is_chosen(solver.backend)
