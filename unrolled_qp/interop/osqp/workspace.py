"""The class that holds a problem between calls."""

import contextlib
import dataclasses
import re
import time
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from unrolled_qp.engine.core.preparation import raise_invalid
from unrolled_qp.interop.eager import announce, in_float64, warn_of_ignored
from unrolled_qp.interop.osqp.codes import OSQPException, SolverError, constant
from unrolled_qp.interop.osqp.data import Data, vector
from unrolled_qp.interop.osqp.program import Program
from unrolled_qp.interop.osqp.results import results_of
from unrolled_qp.interop.osqp.settings import WITHOUT_MEANING, Settings
from unrolled_qp.problem.arrays import default_float
from unrolled_qp.problem.qp import QP, stack
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Point
from unrolled_qp.solvers.catalogue import SolverLike, resolve

_OSQP_NAMES = {"G": "A", "h_lower": "l", "h": "u"}


class Recording(NamedTuple):
    """Problems and the points from which they were solved, as `train` takes them.

    Both are batches, or lists if the problems differ in size.
    """

    problems: QP | list[QP]
    warm_start: Point | list[Point]


class OSQP:
    """Minimises `x'Px/2 + q'x` subject to `l <= Ax <= u`, in float64, with OSQP's methods.

    Args:
        solver: A `Solver`, a built-in name or a path.
        record: Whether to keep each problem that is solved, for `recorded`.
        algebra: Ignored, with a warning.
    """

    constant = staticmethod(constant)

    def __init__(
        self, *, solver: SolverLike = None, record: bool = False, algebra: str | None = None
    ) -> None:
        warn_of_ignored([] if algebra is None else ["algebra"], stacklevel=2)
        self.settings = Settings()
        self.n: int | None = None
        self.m: int | None = None
        self._solver = resolve(solver)
        self._data: Data | None = None
        self._recorded: list[tuple[Data, np.ndarray, np.ndarray]] | None = [] if record else None

    @in_float64
    def setup(
        self,
        P: Any = None,
        q: Any = None,
        A: Any = None,
        l: Any = None,
        u: Any = None,
        **settings: Any,
    ) -> None:
        """Checks a problem and compiles for its pattern. Only the upper triangle of `P` is read.

        The settings that are used are `eps_abs`, `eps_rel`, `max_iter`, `fallback`, `warm_starting`
        and `verbose`. OSQP's others are named in a warning.
        """
        start, chosen = time.perf_counter(), Settings().updated(settings)
        warn_of_ignored(settings.keys() & WITHOUT_MEANING, stacklevel=3)
        with _raising(SolverError.OSQP_DATA_VALIDATION_ERROR):
            data = Data.of(P, q, A, l, u)
        program = Program(self._solver, data)
        _require_convex(program, data, chosen)  # which also compiles it
        self._program, self._data, self.settings = program, data, chosen
        self.n, self.m = len(data.q), len(data.l)
        self._x, self._y = _origin(data)
        self._setup_time, self._update_time = time.perf_counter() - start, 0.0

    @in_float64
    def update(
        self,
        *,
        q: Any = None,
        l: Any = None,
        u: Any = None,
        Px: Any = None,
        Px_idx: Any = None,
        Ax: Any = None,
        Ax_idx: Any = None,
    ) -> None:
        """Changes some data. A bad update raises, and changes nothing.

        `Px` and `Ax` list the stored entries of the upper triangle of `P`, and of `A`, column
        by column: all of them, or those at `Px_idx` and `Ax_idx`.
        """
        start, data = time.perf_counter(), self._set_up()
        with _raising(SolverError.OSQP_DATA_VALIDATION_ERROR):
            data = data.updated({"q": q, "l": l, "u": u}, {"P": (Px, Px_idx), "A": (Ax, Ax_idx)})
        if Px is not None:
            _require_convex(self._program, data, self.settings)
        self._data = data
        self._update_time += time.perf_counter() - start

    def update_settings(self, **settings: Any) -> None:
        """Changes some of the settings that `setup` takes."""
        self.settings = self.settings.updated(settings)
        warn_of_ignored(settings.keys() & WITHOUT_MEANING, stacklevel=2)

    def warm_start(self, x: Any = None, y: Any = None) -> None:
        """Sets where the next solve starts, and turns `warm_starting` on."""
        data = self._set_up()
        with _raising(SolverError.OSQP_DATA_VALIDATION_ERROR):
            x = self._x if x is None else vector("x", x, len(data.q))
            y = self._y if y is None else vector("y", y, len(data.l))
        self._x, self._y = x, y
        self.update_settings(warm_starting=True)

    @in_float64
    def solve(self, raise_error: bool | None = None) -> SimpleNamespace:
        """Returns `x`, `y`, `prim_inf_cert`, `dual_inf_cert` and `info`.

        With `raise_error`, any status but "solved" raises an `OSQPException`.
        """
        start, data = time.perf_counter(), self._set_up()
        x, y = (self._x, self._y) if self.settings.warm_starting else _origin(data)
        found = self._program(data, x, y, self.settings)
        seconds = time.perf_counter() - start
        if self.settings.verbose:
            announce(found.status, found.iterations, seconds)
        if self._recorded is not None:
            self._recorded.append((data, x, y))
        is_progress = found.status in (Status.SOLVED, Status.MAX_ITER)
        self._x, self._y = (found.x, found.y) if is_progress else _origin(data)
        times = {"setup_time": self._setup_time, "update_time": self._update_time}
        results = results_of(data, found, **times, solve_time=seconds)
        self._setup_time = self._update_time = 0.0
        if raise_error and found.status != Status.SOLVED:
            raise OSQPException(results.info.status_val, f"The status is: {results.info.status}.")
        return results

    def recorded(self) -> Recording:
        """Every problem that `solve` was called on, in JAX's current precision."""
        if not self._recorded:
            raise ValueError("Nothing is recorded. Make it with OSQP(record=True), and solve.")
        problems = [data.qp() for data, _, _ in self._recorded]
        points: Any = [(x, y, np.zeros_like(x)) for _, x, y in self._recorded]
        starts = [Point(*(array.astype(default_float()) for array in each)) for each in points]
        if len({qp.G.shape for qp in problems}) > 1:
            return Recording(problems, starts)
        return Recording(stack(problems), jax.tree.map(lambda *each: np.stack(each), *starts))

    def _set_up(self) -> Data:
        if self._data is None:
            raise OSQPException(SolverError.OSQP_WORKSPACE_NOT_INIT_ERROR, "Call setup first.")
        return self._data


def _origin(data: Data) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(len(data.q)), np.zeros(len(data.l))


def _require_convex(program: Program, data: Data, settings: Settings) -> None:
    no_steps = dataclasses.replace(settings, max_iter=0)
    if program(data, *_origin(data), no_steps).status == Status.INVALID:
        with _raising(SolverError.OSQP_NONCVX_ERROR):
            raise_invalid(data.qp(), None)


@contextlib.contextmanager
def _raising(code: SolverError) -> Iterator[None]:
    """Turns a ValueError about a `QP` into an `OSQPException` that uses OSQP's names."""
    try:
        yield
    except ValueError as error:
        message = re.sub(r"\b(G|h_lower|h)\b", lambda match: _OSQP_NAMES[match[1]], str(error))
        raise OSQPException(code, message) from None
