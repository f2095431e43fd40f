"""The built-in solvers, and finding a solver by its name or path."""

import difflib
import functools
import os
from pathlib import Path

import jax

from unrolled_qp import policies
from unrolled_qp.methods import ADMM, IRWA, OSQP, FlexQP, InteriorPoint
from unrolled_qp.solvers.solver import Solver
from unrolled_qp.solvers.storage import read_solver

SolverLike = Solver | str | os.PathLike[str] | None

PRETRAINED = Path(policies.__file__).parent / "pretrained"

_UNTRAINED = {
    "adal": Solver(ADMM(), policies.ADALRule(), budget=4000),
    "flexqp": Solver(FlexQP(), policies.ActiveSetRule(), budget=200),
    "interior-point": Solver(InteriorPoint(), policies.Mehrotra()),
    "irwa": Solver(IRWA(), policies.IRWARule(), budget=2000),
    "osqp": Solver(OSQP(), policies.OSQPRule(), budget=4000),
    "superadmm": Solver(ADMM(), policies.SuperADMM(), budget=200),
}


def load_solver(source: str | os.PathLike[str], *, like: Solver | None = None) -> Solver:
    """A built-in solver by its name, or a saved one by its path.

    Args:
        source: A name like "osqp" or "fast/portfolio", or a file that `save_solver` wrote.
        like: For a policy or method of your own, a solver with the same classes, sizes and options.
            A file holds no code.

    Raises:
        FileNotFoundError: If `source` is neither.
        ValueError: For a file that is damaged, foreign or of a newer format.
    """
    return unshared(_find(source, like))


def unshared(solver: Solver) -> Solver:
    """A copy that shares no NNX variables, since NNX optimisers change those in place."""
    return jax.tree.map(lambda weights: weights, solver)


def _find(source: str | os.PathLike[str], like: Solver | None = None) -> Solver:
    if isinstance(source, str) and source in builtin_names():
        return _builtin(source)
    if not Path(source).exists():
        name = os.fspath(source)
        raise FileNotFoundError(
            f"{name!r} is neither a file nor a built-in solver. The built-in ones nearest to that "
            f"are {', '.join(difflib.get_close_matches(name, builtin_names(), n=5, cutoff=0))}."
        )
    return read_solver(Path(source), like)


def resolve(solver: SolverLike) -> Solver:
    if isinstance(solver, Solver):
        return solver
    if not isinstance(solver, str | os.PathLike | None):
        raise TypeError(f"solver is a {type(solver).__name__}. Give a Solver, a name or a path.")
    return _find("default" if solver is None else solver)


@functools.cache
def builtin_names() -> tuple[str, ...]:
    files = sorted(PRETRAINED.rglob("*.safetensors"))
    return (*_UNTRAINED, *(f.relative_to(PRETRAINED).with_suffix("").as_posix() for f in files))


@functools.cache
def _builtin(name: str) -> Solver:
    return _UNTRAINED.get(name) or read_solver(PRETRAINED / f"{name}.safetensors")
