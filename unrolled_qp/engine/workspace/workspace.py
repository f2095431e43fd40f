"""The class `Workspace`."""

import inspect
import os
import threading
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from unrolled_qp import forks
from unrolled_qp.engine import arguments
from unrolled_qp.engine.status.tolerance import default_tolerances
from unrolled_qp.engine.workspace import session
from unrolled_qp.engine.workspace.form import NAMES, OPTIONAL, Flat, Form, set_up
from unrolled_qp.engine.workspace.session import Options, Session
from unrolled_qp.engine.workspace.solution import Slices, WorkspaceSolution
from unrolled_qp.kkt.native import library
from unrolled_qp.problem.arrays import fetched
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Start
from unrolled_qp.solvers.catalogue import SolverLike, resolve, unshared
from unrolled_qp.solvers.fused import FusedSolver, fused_solver
from unrolled_qp.solvers.solver import Solver

_VERSION = 1  # of a pickle
_FLOAT64 = np.dtype(np.float64)
_DEFAULTS = Options(*default_tolerances(_FLOAT64), max_iter=None, fallback=True)

_workspaces: "weakref.WeakSet[Workspace]" = weakref.WeakSet()


def _option(name: str, meaning: str) -> Any:
    def change(self: "Workspace", value: Any) -> None:
        with self._lock:
            options = _checked(**self._options._asdict() | {name: value})
            session.configure(self._session, self._solver, options)
            self._options = options

    return property(lambda self: getattr(self._options, name), change, doc=meaning)


class Workspace:
    """Solves one problem after another, and keeps what they share. NumPy goes in and comes out.

    It works in float64, whatever JAX's flag says. Threads that share a workspace take turns.

    Args:
        qp: The first problem, as a `QP` or as a mapping of its arguments. It fixes the sizes and
            the sparsity patterns.
        solver: A `Solver`, a built-in name or the path of a saved solver. None is "default".
        eps_abs: The absolute tolerance, by default 1e-6.
        eps_rel: The relative tolerance, by default 1e-9.
        max_iter: The most steps in each solve.
        time_limit: The most seconds in each solve, after which it ends with `TIME_LIMIT`.
        penalty: As in `solve`.
        fallback: As in `solve`.

    Raises:
        ValueError: For bad data.

    Examples:
        >>> workspace = Workspace(QP(P=[[2, 0], [0, 2]], q=[-2, -5], G=[[1, 1]], h=[1]))
        >>> x = workspace.solve(q=np.array([-2.0, -4.0])).x
    """

    __slots__ = (
        *("_form", "_solver", "_options", "_lock", "__weakref__"),
        *("_session", "_slices", "_time_limit", "_acquire", "_release"),  # the shortcut reads these
    )

    def __init__(
        self,
        qp: QP | Mapping[str, Any],
        solver: SolverLike = None,
        eps_abs: float | None = None,
        eps_rel: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        penalty: Any = None,
        *,
        fallback: bool = True,
    ) -> None:
        self.time_limit = time_limit
        options = _checked(eps_abs, eps_rel, max_iter, fallback)
        self._open(*set_up(qp, penalty), fused_solver(solver) or _in_jax(solver), options)

    eps_abs = _option("eps_abs", "The absolute tolerance of later solves.")
    eps_rel = _option("eps_rel", "Their relative tolerance.")
    max_iter = _option("max_iter", "Their most steps, or None for the solver's own limit.")
    fallback = _option("fallback", "Whether the fallback solver may finish them.")

    @property
    def time_limit(self) -> float | None:
        """Their most seconds, or None for no limit."""
        return None if self._time_limit == np.inf else self._time_limit

    @time_limit.setter
    def time_limit(self, seconds: float | None) -> None:
        self._time_limit = _seconds(seconds)

    def solve(
        self,
        *,
        warm_start: Any = True,
        time_limit: float | None = None,
        key: Any = None,
        **arrays: Any,
    ) -> WorkspaceSolution:
        """Changes the given arrays as `update` does, and solves the problem.

        Args:
            warm_start: True goes on from the last solve, and False starts cold. It may also be an
                earlier result, a `Solution`, a `Start` or an `x`.
            time_limit: The most seconds for this call alone.
            key: Draws the weights of a stochastic solver. Others ignore it.
            **arrays: As in `update`.
        """
        seconds = self._time_limit if time_limit is None else _seconds(time_limit)
        start = self._form.start(warm_start)
        with self._lock:
            flat = self._convert_and(lambda own, new: own.solve(new, start, seconds, key), arrays)
        return WorkspaceSolution(flat, self._slices)

    def update(self, **arrays: Any) -> None:
        """Changes some arrays for all later solves.

        Args:
            **arrays: Any of a `QP`'s arrays, or `penalty`. None removes `lb`, `ub`, `h_lower` or
                `penalty`. A sparse matrix may also be given as a vector of its stored values,
                column by column, which is the order of a sorted CSC matrix's `data`.

        Raises:
            ValueError: For bad data. The workspace is then as it was.
        """
        with self._lock:
            if not self._session.update(arrays, False):
                self._convert_and(lambda own, changes: own.update(changes, True), arrays)

    def __repr__(self) -> str:
        sizes = "{n} variables, {m} rows in G and {p} in A".format(**self._form.sizes)
        return f"<Workspace of {sizes}>"

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            solver, start = self._solver, self._session.start()
            return {
                "version": _VERSION,
                "form": tuple(self._form),
                "arrays": self._arrays(),
                "solver": solver.parts if isinstance(solver, FusedSolver) else fetched(solver),
                "options": self._options._asdict(),
                "time_limit": self.time_limit,
                "start": start and tuple(start),
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _VERSION:
            raise ValueError(
                f"This workspace was pickled in format {state['version']}, newer than the format "
                f"{_VERSION} that this release reads. Upgrade unrolled_qp."
            )
        self.time_limit, solver = state["time_limit"], state["solver"]
        solver = solver if isinstance(solver, Solver) else FusedSolver(*solver)
        form, options = Form(*state["form"]), Options(**state["options"])
        self._open(form, state["arrays"], solver, options, is_checked=True)
        if state["start"]:
            self._session.start_from(Start(*state["start"]))

    def _open(
        self,
        form: Form,
        flat: Flat,
        solver: FusedSolver | Solver,
        options: Options,
        is_checked: bool = False,
    ) -> None:
        self._form, self._solver, self._options = form, solver, options
        self._slices = Slices.of(*form.sizes.values())
        self._session: Session = session.open_session(form, flat, solver, options, is_checked)
        self._make_lock()
        _workspaces.add(self)

    def _make_lock(self) -> None:
        self._lock = lock = threading.RLock()
        self._acquire, self._release = lock.acquire, lock.release

    def _arrays(self, changes: Mapping[str, Any] = {}) -> Flat:
        """All that are present after the changes."""
        arrays = ((n, changes[n] if n in changes else self._session.values(n)) for n in NAMES)
        return {name: array for name, array in arrays if array is not None}

    def _convert_and(self, act: Any, arrays: dict[str, Any]) -> Any:
        """The slow way to `act(session, changes)`, which also explains a refusal."""
        own = self._session
        changes = self._form.converted(arrays, own.values)
        if any((changes[n] is None) != (own.values(n) is None) for n in changes.keys() & OPTIONAL):
            flat, changes = self._arrays(changes), {}
            own = session.open_session(self._form, flat, self._solver, self._options)
            if start := self._session.start():
                own.start_from(Start(*start))
        outcome = act(own, changes)
        if outcome is False:
            session.raise_invalid(self._form, self._arrays(changes))
        self._session = own
        return outcome


def _seconds(time_limit: Any) -> float:
    return float(arguments.seconds_allowed(time_limit))


def _checked(eps_abs: Any, eps_rel: Any, max_iter: Any, fallback: Any) -> Options:
    if eps_abs is None and eps_rel is None and max_iter is None and fallback is True:
        return _DEFAULTS
    eps_abs, eps_rel = map(float, arguments.tolerances(_FLOAT64, eps_abs, eps_rel))
    steps = None if max_iter is None else int(arguments.step_limit(max_iter))
    return Options(eps_abs, eps_rel, steps, bool(fallback))


def _in_jax(solver: SolverLike) -> Solver:
    forks.require_runtime()
    return unshared(resolve(solver))


def _with_shortcut(method: Any) -> Any:
    """The kernel takes the usual calls itself, since Python would cost as much as a small solve."""
    signature = "solve($self, /, *, warm_start=True, time_limit=None, key=None, **arrays)"
    text = f"{signature}\n--\n\n{inspect.getdoc(method)}"
    return library.binding().shortcut(Workspace, method, WorkspaceSolution, text)


def _unlock_all() -> None:
    """The thread that holds a lock does not live on in a forked child."""
    for workspace in list(_workspaces):
        workspace._make_lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_all)
if library.is_available():
    Workspace.solve = _with_shortcut(Workspace.solve)  # type: ignore[method-assign]
