"""Learning a start for each common size and pattern, and keeping it only where it saves time."""

import dataclasses
from typing import NamedTuple

import numpy as np

from unrolled_qp.engine.arguments import starting_point
from unrolled_qp.engine.batching.mixed import joined
from unrolled_qp.engine.core.backends import is_large
from unrolled_qp.learn.data import effort
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.learn.starts import active_sets, fitting
from unrolled_qp.problem.layout import Layout
from unrolled_qp.solvers.predictor import Predictor
from unrolled_qp.solvers.solver import Solver
from unrolled_qp.solvers.start import LearnedStart

_LEAST_PROBLEMS, _MOST_PROBLEMS, _MOST_FAMILIES = 20, 8192, 4
_TRIAL_SHARE, _TRIAL_PROBLEMS = 0.2, (16, 256)
# A guess is of no use with more than a few errors, and more than this share of the active set.
_FEW_ERRORS, _WRONG_SHARE = 3, 0.6
_LEAD = 0.85  # a smaller difference in work or in errors counts as none


class Learned(NamedTuple):
    predictor: Predictor
    misled: (
        Examples  # the problems whose active set a trial got wrong, with that guess as the start
    )


def families_in(groups: list[Examples]) -> list[Examples]:
    """The largest sets of problems with one layout, each in the caller's order."""
    by_layout: dict[Layout, list[Examples]] = {}
    for group in groups:
        cold = group._replace(references=None, start=None)
        by_layout.setdefault(Layout.of(group.problems), []).append(cold)
    families = [parts[0] if len(parts) == 1 else joined(parts) for parts in by_layout.values()]
    families = [
        f for f in families if len(f.problems) >= _LEAST_PROBLEMS and not is_large(f.problems)
    ]
    families.sort(key=lambda family: -len(family.problems))
    return [_thinned(family) for family in families[:_MOST_FAMILIES]]


def learned(
    solver: Solver, family: Examples, eps_abs: float | None, updates: int, seed: int
) -> Learned | None:
    """The trial holds out the last problems, so that it shows a drift in a recorded sequence."""
    count, steps = len(family.problems), active_sets.steps_of(family, solver)
    known = count - max(round(_TRIAL_SHARE * count), 1)
    size = np.clip(count - known, *_TRIAL_PROBLEMS)
    trial = family.select(np.linspace(known, count - 1, size).round().astype(int))

    def work(predictor: Predictor | None) -> float:
        start = predictor and LearnedStart((predictor,))
        return effort.total_work(dataclasses.replace(solver, start=start), [trial], eps_abs)

    def errors(predictor: Predictor) -> int:
        return int(np.sum((predictor.steps_for(family.problems) != steps)[known:]))

    best = fitting.constant(family.select(np.arange(known)), steps[:known])
    least, network = work(best), fitting.untrained(family, steps, seed) if errors(best) else None
    if network:
        network = fitting.fitted(network, family.problems, steps, known, updates, seed)
        own = work(network) + size * network.work
        # In a near tie the better guess wins, as it saves more where there is no active-set method.
        if errors(network) < _LEAD * errors(best) and _LEAD * own < least:
            best, least = network, own
    allowed = max(_FEW_ERRORS * (count - known), _WRONG_SHARE * np.count_nonzero(steps[known:]))
    if errors(best) > allowed or least > _LEAD * work(None):
        return None

    wrong = family.select(np.flatnonzero((best.steps_for(family.problems) != steps).any(axis=1)))
    guesses = starting_point(wrong.problems, best.start_for(wrong.problems, wrong.penalty))
    if best is network:
        best = fitting.fitted(best, family.problems, steps, count, updates, seed + 1)
    else:
        best = fitting.constant(family, steps)
    return Learned(best, wrong._replace(start=guesses))


def _thinned(family: Examples) -> Examples:
    count = len(family.problems)
    return (
        family
        if count <= _MOST_PROBLEMS
        else family.select(np.arange(_MOST_PROBLEMS) * count // _MOST_PROBLEMS)
    )
