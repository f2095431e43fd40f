"""The keywords that `sqp`, `OptimalControl` and `SafetyFilter` share, once they are checked."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int32, PRNGKeyArray

from unrolled_qp.engine import arguments
from unrolled_qp.engine.core.clock import TimeLimit
from unrolled_qp.nonlinear.sqp.termination import Tolerance
from unrolled_qp.problem.arrays import as_array
from unrolled_qp.problem.solution import Solution
from unrolled_qp.problem.tracing import is_traced
from unrolled_qp.solvers.catalogue import SolverLike, resolve, source_of
from unrolled_qp.solvers.solver import Solver, drawn

QPSolver = SolverLike | Callable[..., Solution]

_HESSIANS = ("exact", "gauss-newton")
_PLAIN = frozenset((type(None), bool, int, float, str))


class Options(eqx.Module):
    solver: Solver | None
    key: PRNGKeyArray | None
    tolerance: Tolerance
    max_iter: Int32[Array, ""]
    time_limit: TimeLimit | None
    function: Callable[..., Solution] | None = eqx.field(static=True)  # replaces `solve`
    is_exact: bool = eqx.field(static=True)
    is_real_time: bool = eqx.field(static=True)
    record_capacity: int | None = eqx.field(static=True)  # None if not recording

    def __init__(
        self,
        dtype: np.dtype,
        solver: QPSolver,
        eps_abs: Any,
        eps_rel: Any,
        max_iter: Any,
        hessian: str,
        key: PRNGKeyArray | None,
        record: bool,
        time_limit: Any = None,
        real_time: bool = False,
    ) -> None:
        if hessian not in _HESSIANS:
            raise ValueError(f"hessian is {hessian!r}. Give one of {list(_HESSIANS)}.")
        if record and is_traced(max_iter):
            raise ValueError("record=True stores up to max_iter QPs, so that must be a constant.")
        if not isinstance(real_time, bool | np.bool_):
            raise TypeError(f"real_time is {real_time!r}. Give True or False.")
        self.function = solver if callable(solver) else None
        self.solver = None if callable(solver) else resolve(solver)
        is_stochastic = self.solver and arguments.keys_for(self.solver, key, ()) is not None
        self.key = key if is_stochastic else None
        self.tolerance = Tolerance(*arguments.tolerances(dtype, eps_abs, eps_rel))
        self.max_iter = arguments.step_limit(max_iter)
        seconds = as_array("time_limit", arguments.seconds_allowed(time_limit), dtype)
        self.time_limit = None if time_limit is None else TimeLimit(seconds)
        self.is_exact, self.is_real_time = hessian == "exact", bool(real_time)
        self.record_capacity = max(int(self.max_iter), 1) if record else None

    def started(self, after: Any) -> "Options":
        """The time counts from the first such call, for all runs that get the result."""
        if self.time_limit is None or self.time_limit.start is not None:
            return self
        return eqx.tree_at(lambda own: own.time_limit, self, self.time_limit.started(after))

    def drawn_solver(self) -> Solver:
        """A stochastic solver's weights are drawn once for all subproblems."""
        assert self.solver is not None
        return drawn(self.solver, arguments.keys_for(self.solver, self.key, ()))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flattened:
    """Options as an argument of `jit`. Making and flattening them takes longer than a small SQP."""

    leaves: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(dtype: np.dtype, solver: Any, *rest: Any) -> "Flattened":
        """The arguments are those of `Options`."""
        is_built_in = solver is None or (type(solver) is str and type(source_of(solver)) is str)
        if is_built_in and _PLAIN.issuperset(map(type, rest)):
            return _kept(dtype, solver, *rest)
        return Flattened(*jax.tree.flatten(Options(dtype, solver, *rest)))

    def options(self) -> Options:
        return jax.tree.unflatten(self.structure, self.leaves)


@functools.lru_cache(maxsize=64, typed=True)
def _kept(*given: Any) -> Flattened:
    with jax.core.eval_context():
        return Flattened(*jax.tree.flatten(jax.device_put(Options(*given))))
