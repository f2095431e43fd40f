"""The active set of each training problem, as the steps that solvers/predictor.py describes."""

from typing import Any

import numpy as np

from unrolled_qp.definitions.constants import SATURATED
from unrolled_qp.engine.workspace.form import set_up
from unrolled_qp.engine.workspace.session import Options, open_session
from unrolled_qp.engine.workspace.solution import Slices, WorkspaceSolution
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.problem.shared import is_shared
from unrolled_qp.solvers.fused import fused_solver
from unrolled_qp.solvers.predictor import stored_values
from unrolled_qp.solvers.solver import Solver

_OPTIONS = Options(eps_abs=1e-8, eps_rel=1e-11, max_iter=None, fallback=True)
_NOISE = 1e-9  # of a multiplier, as a share of the largest


def steps_of(group: Examples, solver: Solver) -> np.ndarray:
    """A workspace finds them. Where the multipliers are not unique, it tends to keep the last
    problem's choice, and that choice has independent rows. An equality's step is zero.
    """
    batch, penalty, fused = group.problems, group.penalty, fused_solver(solver)
    assert fused is not None
    form, flat = set_up(batch[0], None if penalty is None else penalty[0])
    arrays: Any = {
        name: penalty if name == "penalty" else stored_values(batch, name) for name in flat
    }
    varying = {name: a for name, a in arrays.items() if a.ndim > 1 and not is_shared(a)}
    session, slices = open_session(form, flat, fused, _OPTIONS), Slices.of(**form.sizes)
    rows = []
    for index in range(len(batch)):
        changes = {name: np.ascontiguousarray(array[index]) for name, array in varying.items()}
        result = session.solve(changes, True, np.inf, None)
        assert result is not False
        found = WorkspaceSolution(result, slices)
        rows.append(np.concatenate([found.z_box, found.z, found.y]))

    multipliers = np.array(rows)
    sizes = np.abs(multipliers)
    is_active = (sizes > _NOISE * sizes.max(axis=1, keepdims=True)) & ~_is_equality(group)
    if penalty is None:
        return (np.sign(multipliers) * is_active).astype(np.int8)
    weights = np.hstack([np.full(batch.q.shape, np.inf), penalty])
    return (np.sign(multipliers) * np.where(sizes >= SATURATED * weights, 2, is_active)).astype(
        np.int8
    )


def _is_equality(group: Examples) -> np.ndarray:
    batch = group.problems
    pairs = (batch.lb, batch.ub, batch.q), (batch.h_lower, batch.h, batch.h), (batch.b,) * 3
    return np.hstack(
        [
            np.zeros(like.shape, bool) if lower is None or upper is None else lower == upper
            for lower, upper, like in pairs
        ]
    )
