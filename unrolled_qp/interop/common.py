"""What the adapters share. With a fused solver, none of it starts JAX's runtime."""

import itertools
import warnings
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from unrolled_qp.engine.workspace import WorkspaceSolution
from unrolled_qp.forks import require_runtime
from unrolled_qp.problem.solution import Certificate, Solution, Status
from unrolled_qp.solvers.catalogue import SolverLike, resolve
from unrolled_qp.solvers.fused import fused_solver
from unrolled_qp.solvers.solver import Solver

_Module = TypeVar("_Module")

_SEEDS = itertools.count()


def loaded(solver: SolverLike) -> Any:
    """For a `Workspace`. A file is read now, so that it may change or go afterwards."""
    if isinstance(solver, Solver):
        return solver
    if (fused := fused_solver(solver)) is not None:
        return fused
    require_runtime()
    return resolve(solver)


def next_key(solver: Any) -> Any:
    """A stochastic solver draws new weights for each problem."""
    if getattr(solver, "posterior", None) is None:
        return None
    return jax.random.key(next(_SEEDS))


def as_solution(found: WorkspaceSolution) -> Solution:
    """With NumPy arrays in all fields."""
    x, y, z, status = found.x, found.y, found.z, found.status
    if status is Status.SOLVED:  # which spares the constructor
        sizes = {"y": len(y), "z": len(z), "z_box": len(x), "ray": len(x)}
        certificate = _module(Certificate, **{name: np.zeros(n) for name, n in sizes.items()})
    else:
        certificate = found.certificate
    return _module(
        Solution,
        x=x,
        y=y,
        z=z,
        z_box=found.z_box,
        status=np.array(int(status), np.int32),
        objective=np.array(found.objective),
        violation=np.array(found.violation),
        iterations=np.array(found.iterations, np.int32),
        used_fallback=np.array(found.used_fallback),
        reliable_gradient=np.array(found.reliable_gradient),
        certificate=certificate,
    )


def replaced(module: _Module, **changes: Any) -> _Module:
    return _module(type(module), **vars(module) | changes)


def _module(kind: type[_Module], **fields: Any) -> _Module:
    """Equinox's constructor costs more than a small solve."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def announce(status: Status, steps: int, seconds: float) -> None:
    print(f"unrolled_qp: {status.name} after {steps} steps, {seconds:.3g} s")


def warn_of_ignored(names: Iterable[str], stacklevel: int) -> None:
    """`stacklevel` counts from the caller."""
    if listed := ", ".join(sorted(names)):
        message = f"These settings have no meaning in unrolled_qp, and are ignored: {listed}."
        warnings.warn(message, stacklevel=stacklevel + 1)
