"""The built-in solvers, and finding a solver by its name or path."""

import difflib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax

from unrolled_qp import policies
from unrolled_qp.formats import limits
from unrolled_qp.methods import ADMM, IRWA, OSQP, FlexQP, InteriorPoint
from unrolled_qp.solvers.solver import Solver
from unrolled_qp.solvers.storage import read_solver

SolverLike = Solver | str | os.PathLike[str] | None

_Read = TypeVar("_Read")

PRETRAINED = Path(policies.__file__).parent / "pretrained"

UNTRAINED = {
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
        source: A name like "osqp" or "fast/portfolio", or a file that `save_solver` wrote. A
            checkpoint of `train` gives its best solver so far.
        like: For a policy, method or start of your own, a solver with the same classes, sizes and
            options. A file holds no code.

    Raises:
        FileNotFoundError: If `source` is neither.
        ValueError: For a file that is damaged, foreign or of a newer format.
    """
    found = source_of(source)
    return unshared(_builtin(found)) if isinstance(found, str) else read_solver(found, like)


def unshared(solver: Solver) -> Solver:
    """A copy that shares no NNX variables, since NNX optimisers change those in place."""
    return jax.tree.map(lambda weights: weights, solver)


def source_of(solver: str | os.PathLike[str] | None) -> str | Path:
    """A built-in name, or the path of something that exists."""
    if solver is None:
        return "default"
    if not isinstance(solver, str | os.PathLike):
        raise TypeError(f"solver is a {type(solver).__name__}. Give a Solver, a name or a path.")
    if isinstance(solver, str) and solver in builtin_names():
        return solver
    if not (path := Path(solver)).exists():
        name = os.fspath(solver)
        raise FileNotFoundError(
            f"{name!r} is neither a file nor a built-in solver. The built-in ones nearest to that "
            f"are {', '.join(difflib.get_close_matches(name, builtin_names(), n=5, cutoff=0))}."
        )
    return path


def cached_by_content(read: Callable[[Path], _Read]) -> Callable[[Path], _Read]:
    """Keeps what the last few files gave. A file's times are too coarse to show every change."""
    cached = functools.lru_cache(maxsize=16)(lambda path, content: read(path))

    def cached_read(path: Path) -> _Read:
        if path.is_file() and path.stat().st_size <= limits.MAX_BYTES:
            return cached(path, path.read_bytes())
        return read(path)  # which refuses it

    return cached_read


_saved = cached_by_content(read_solver)


def resolve(solver: SolverLike) -> Solver:
    """The result may be shared with other callers."""
    if isinstance(solver, Solver):
        return solver
    source = source_of(solver)
    return _builtin(source) if isinstance(source, str) else _saved(source)


@functools.cache
def builtin_names() -> tuple[str, ...]:
    files = sorted(PRETRAINED.rglob("*.safetensors"))
    return (*UNTRAINED, *(f.relative_to(PRETRAINED).with_suffix("").as_posix() for f in files))


@functools.cache
def _builtin(name: str) -> Solver:
    return UNTRAINED.get(name) or read_solver(PRETRAINED / f"{name}.safetensors")
