"""Solving for callers who use NumPy, and expect float64 whatever JAX is set to."""

import functools
import itertools
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax

from unrolled_qp.engine.solve import solve
from unrolled_qp.problem.arrays import in_numpy
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.solvers.solver import Solver

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

OPTIONS = "eps_abs", "eps_rel", "max_iter", "fallback"

next_seed = itertools.count().__next__  # a stochastic solver needs a new draw for each problem


class Timed(NamedTuple):
    solution: Solution
    seconds: float

    @property
    def status(self) -> Status:
        return Status(int(self.solution.status))


def in_float64(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        with jax.enable_x64(True):
            return function(*arguments, **options)

    return wrapped


def solve_now(qp: QP, solver: Solver, verbose: bool = False, **options: Any) -> Timed:
    """The solution is in NumPy."""
    start = time.perf_counter()
    key = jax.random.key(next_seed()) if solver.posterior else None
    found = Timed(in_numpy(solve(qp, solver, key=key, **options)), time.perf_counter() - start)
    if verbose:
        announce(found.status, int(found.solution.iterations), found.seconds)
    return found


def announce(status: Status, steps: int, seconds: float) -> None:
    print(f"unrolled_qp: {status.name} after {steps} steps, {seconds:.3g} s")


def warn_of_ignored(names: Iterable[str], stacklevel: int) -> None:
    """`stacklevel` counts from the caller."""
    if listed := ", ".join(sorted(names)):
        message = f"These settings have no meaning in unrolled_qp, and are ignored: {listed}."
        warnings.warn(message, stacklevel=stacklevel + 1)
