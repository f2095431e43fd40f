"""What holds a workspace's data and solves it: the kernel if it can, and else JAX."""

from typing import Any, Literal, NamedTuple, NoReturn, Protocol

import numpy as np

from unrolled_qp.engine.fused.tables import Analysed, tables_if_worth_factoring
from unrolled_qp.engine.workspace.form import Flat, Form
from unrolled_qp.engine.workspace.in_jax import SessionInJax
from unrolled_qp.kkt.native import library
from unrolled_qp.problem import validation
from unrolled_qp.problem.solution import Start
from unrolled_qp.solvers.fused import FusedSolver
from unrolled_qp.solvers.solver import Solver


class Options(NamedTuple):
    eps_abs: float
    eps_rel: float
    max_iter: int | None
    fallback: bool


class Session(Protocol):
    """One set of arrays, whose values may change. kernel/python/workspace.cc is one.

    `update` and `solve` return False if the data would be invalid, and have then changed nothing.
    """

    def configure(self, settings: Any, /) -> None: ...

    def update(self, arrays: dict[str, Any], are_flat: bool, /) -> bool | None:
        """None if it cannot read them as they are. It can always read flat ones."""

    def solve(
        self, flat: dict[str, Any], start: Start | bool, seconds: float, key: Any, /
    ) -> np.ndarray | Literal[False]:
        """The flat solution. `start` is True to go on from the last one."""

    def values(self, name: str, /) -> np.ndarray | None:
        """A flat array that later calls leave as it is, or None if there is no such array."""

    def start(self) -> tuple[Any, ...] | None:
        """The fields of the next solve's `Start`."""

    def start_from(self, start: Start, /) -> Any: ...


def open_session(
    form: Form, flat: Flat, solver: FusedSolver | Solver, options: Options, is_checked: bool = False
) -> Session:
    """Raises for invalid data."""
    if isinstance(solver, FusedSolver) and (tables := tables_for(form, flat, solver)) is not None:
        keys = {name: (own.keys, own.as_given.keys) for name, own in form.patterns.items()}
        start = solver.start and solver.packed_start(form.layout(flat), "penalty" in flat)
        session = library.binding().open_session(tables, solver.weights, keys, flat, *start or ())
    else:
        session = SessionInJax(form, flat, solver)
        session = session if is_checked or session.is_valid() else None
    if session is None:
        raise_invalid(form, flat)
    configure(session, solver, options)
    return session


def tables_for(form: Form, flat: Flat, solver: FusedSolver) -> np.ndarray | None:
    if not library.is_available():
        return None
    layout, varies = form.layout(flat), ("lb" in flat or "ub" in flat, True, "penalty" in flat)
    # A dense problem seldom gets past the active-set method, so it gets no order for FlexQP.
    expects_steps = solver.weights and not (solver.is_default and layout.P.is_full)
    analysed = Analysed(layout, varies if expects_steps else None)
    return tables_if_worth_factoring(analysed, flat["q"].dtype)


def configure(session: Session, solver: FusedSolver | Solver, options: Options) -> None:
    if isinstance(solver, FusedSolver) and not isinstance(session, SessionInJax):
        session.configure(solver.settings(*options))
    else:
        session.configure(options._asdict())


def raise_invalid(form: Form, flat: Flat) -> NoReturn:
    validation.raise_refused(form.shaped(flat))
