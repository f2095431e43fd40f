"""A workspace's session for what the kernel cannot run. It calls `solve`, in float64."""

import functools
from typing import Any, Literal

import jax
import numpy as np

from unrolled_qp import forks
from unrolled_qp.engine.batching import programs
from unrolled_qp.engine.core import backends
from unrolled_qp.engine.core.preparation import is_convex
from unrolled_qp.engine.solve import solve
from unrolled_qp.engine.workspace.form import Flat, Form
from unrolled_qp.engine.workspace.solution import Slices, WorkspaceSolution, flattened
from unrolled_qp.kkt import BACKENDS
from unrolled_qp.problem.qp import unchecked
from unrolled_qp.problem.solution import Start, Status
from unrolled_qp.problem.validation import raise_if_invalid
from unrolled_qp.solvers.fused import FusedSolver
from unrolled_qp.solvers.solver import Solver

_USELESS_AS_START = Status.INFEASIBLE, Status.UNBOUNDED, Status.NUMERICAL_ERROR
_IS_CONVEX = {name: lambda qp, name=name: is_convex(qp, name) for name in (None, *BACKENDS)}


class SessionInJax:
    """See `Session` in session.py."""

    def __init__(self, form: Form, flat: Flat, solver: FusedSolver | Solver) -> None:
        """It needs JAX only later, so that a forked worker can unpickle it and report its error."""
        self._form, self._given_solver = form, solver
        self._flat = {name: np.array(values) for name, values in flat.items()}
        self._options: dict[str, Any] = {}
        self._start: Start | None = None

    @functools.cached_property
    def _solver(self) -> Solver:
        given = self._given_solver
        return given.in_jax() if isinstance(given, FusedSolver) else given

    def is_valid(self) -> bool:
        return self._checked(self._flat) is not None

    def configure(self, options: dict[str, Any]) -> None:
        self._options = options

    def update(self, arrays: dict[str, Any], are_flat: bool) -> bool | None:
        if not are_flat:
            return None
        flat = self._checked(arrays)
        self._flat = flat or self._flat
        return flat is not None

    def solve(
        self, arrays: dict[str, Any], start: Start | bool, seconds: float, key: Any
    ) -> np.ndarray | Literal[False]:
        if (flat := self._checked(arrays)) is None:
            return False
        with jax.enable_x64(True):
            solution = solve(
                unchecked(self._form.shaped(flat)),
                self._solver,
                warm_start=self._start if start is True else start or None,
                penalty=flat.get("penalty"),
                time_limit=seconds,
                key=key,
                **self._options,
            )
        result = flattened(solution)
        last = WorkspaceSolution(result.copy(), Slices.of(**self._form.sizes))
        self._flat = flat
        self._start = None if last.status in _USELESS_AS_START else Start.of(last)
        return result

    def values(self, name: str) -> np.ndarray | None:
        return self._flat.get(name)

    def start(self) -> Start | None:
        return self._start

    def start_from(self, start: Start) -> None:
        self._start = start

    def _checked(self, changes: dict[str, Any]) -> Flat | None:
        """All arrays after the changes, or None if they would be invalid."""
        forks.require_runtime()
        flat = self._flat | {name: np.array(a) for name, a in changes.items() if a is not None}
        arrays = self._form.shaped(flat)
        try:
            raise_if_invalid(arrays)
        except ValueError:
            return None
        if not changes.keys() & {"P", "lb", "ub"}:  # the bounds decide how much noise P may have
            return flat
        with jax.enable_x64(True):
            qp = unchecked(arrays)
            backend = backends.resolved(self._solver.backend, qp)
            test = _IS_CONVEX[None if backend == "cg" else backend]
            return flat if programs.call(test, qp) else None
