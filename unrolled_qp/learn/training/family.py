"""What `train` learns of a family after its policy: when to hand over, and where to start."""

import dataclasses

import numpy as np

from unrolled_qp.learn.data import dataset, effort
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.learn.data.sampling import Sampler
from unrolled_qp.learn.starts import choice
from unrolled_qp.learn.training import loop, objectives
from unrolled_qp.learn.training.in_kernel import KernelDescent
from unrolled_qp.learn.training.optimisers import Rate
from unrolled_qp.problem.layout import Layout
from unrolled_qp.solvers.solver import Solver
from unrolled_qp.solvers.start import LearnedStart

_BUDGETS = 15, 30, 100
_LEAD = 0.9  # the share of the work that another budget may leave, at most
_LEAST_MISLED = 10
_START_UPDATES = 3000


def with_best_budget(solver: Solver, validation: list[Examples], eps_abs: float | None) -> Solver:
    """The budget is the number of steps after which the fallback takes over. One that the caller
    has chosen stays.
    """
    falls_back = (effort.run(solver, g, eps_abs).solutions.used_fallback.any() for g in validation)
    if solver.budget != Solver.budget or not any(falls_back):
        return solver
    others = [dataclasses.replace(solver, budget=budget) for budget in _BUDGETS]
    work = [effort.total_work(each, validation, eps_abs) for each in (solver, *others)]
    return others[np.argmin(work[1:])] if min(work[1:]) < _LEAD * work[0] else solver


def with_start(
    solver: Solver,
    earlier: LearnedStart | None,
    groups: list[Examples],
    plan: KernelDescent,
    seed: int,
    may_train: bool,
) -> Solver:
    """`earlier` is kept for the kinds of problem that are not among these."""
    families, updates = choice.families_in(groups), min(30 * plan.steps, _START_UPDATES)
    found = [choice.learned(solver, f, plan.eps_abs, updates, seed) for f in families]
    kinds = [(Layout.of(family.problems), family.penalty is not None) for family in families]
    kept = [
        p for p in (earlier.predictors if earlier else ()) if not any(p.suits(*k) for k in kinds)
    ]
    predictors = (*(each.predictor for each in found if each), *kept)
    misled = [each.misled for each in found if each and len(each.misled.problems) >= _LEAST_MISLED]
    if misled and may_train:
        solver = _repairing(solver, groups + misled, plan, seed)
    return dataclasses.replace(solver, start=LearnedStart(predictors) if predictors else None)


def _repairing(solver: Solver, groups: list[Examples], plan: KernelDescent, seed: int) -> Solver:
    """The policy, trained on from wrong guesses as well as from its earlier starts."""
    usual = plan.learning_rate
    rate: Rate = (lambda step: usual(4 * step) / 2) if callable(usual) else usual / 2
    plan = dataclasses.replace(plan, steps=plan.steps // 4, learning_rate=rate)
    training, validation = dataset.split(groups, seed)

    def score(solver: Solver) -> float:
        return objectives.mean_steps(solver, validation, plan.eps_abs)

    state = loop.State.first(plan, solver, seed, score(solver))
    sampler = Sampler(plan.batch_size, seed + 1, np.dtype(np.float64), room=0)
    for later, *_ in loop.validations(plan, sampler, state, lambda _: training, score):
        state = later
    return state.best_solver
