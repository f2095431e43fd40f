"""The derivative of a solution on its active set. A weakly active constraint counts as active."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.definitions.constants import (
    ACTIVE_SET_CORRECTIONS,
    MARGIN_ROUNDING,
    MARGIN_STEP_SHARE,
    SHORT_NEWTON_STEP,
    WEAKLY_ACTIVE,
)
from unrolled_qp.engine.derivative.tangent import Perturbation, response
from unrolled_qp.kkt import least_norm
from unrolled_qp.kkt.system import Factor, Pair
from unrolled_qp.methods.active_set import ActiveSet, with_bound_multipliers
from unrolled_qp.methods.base import Problem
from unrolled_qp.methods.polish import polish_step
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.residuals import Iterate, evaluate
from unrolled_qp.problem.standard import Point


class _Trial(NamedTuple):
    """A Newton step on a guessed active set."""

    iterate: Iterate
    step: Float[Array, ""]  # relative to the point
    margin: Float[Array, ""]  # within which a multiplier at `iterate` cannot be told from its slack

    @classmethod
    def of(cls, start: Point, end: Iterate) -> "_Trial":
        step = jnp.sqrt(
            jnp.sum((end.point.x - start.x) ** 2) + jnp.sum((end.point.v - start.v) ** 2)
        )
        size = jnp.sqrt(1 + jnp.sum(start.x**2) + jnp.sum(start.v**2))
        rounding = MARGIN_ROUNDING * jnp.finfo(size.dtype).eps * size
        margin = WEAKLY_ACTIVE.of(size.dtype) + rounding + MARGIN_STEP_SHARE * step
        return cls(end, step / size, margin)


class _Linearisation(NamedTuple):
    solution: Pair
    active: ActiveSet
    factor: Factor
    is_stale: Bool[Array, ""]  # whether the factors belong to an earlier guess


def is_reliable(problem: Problem, near: Iterate) -> Bool[Array, ""]:
    """Whether one Newton step confirms the active set beyond doubt, and its system is regular."""
    guess, factor, (iterate, _, margin) = _first_trial(problem, near)
    return least_norm.is_regular(factor, problem, guess.is_strict(problem, iterate, margin))


def follow(problem: Problem, near: Point, is_solved: Bool[Array, ""]) -> Iterate:
    """The solution, as a differentiable function of the problem."""
    at = _linearise(lax.stop_gradient(problem), near, is_solved)
    return with_bound_multipliers(problem, *_solution(problem, at), at.active.bounds != 0)


def _first_trial(problem: Problem, near: Iterate) -> tuple[ActiveSet, Factor, _Trial]:
    guess = ActiveSet.guess(problem, near, WEAKLY_ACTIVE.of(problem.q.dtype))
    factor = problem.kkt.factor(*guess.diagonals(jnp.zeros((), problem.q.dtype)))
    return (
        guess,
        factor,
        _Trial.of(near.point, guess.newton_step(problem, near.point, factor.substitute)),
    )


class _Search(NamedTuple):
    point: Point
    active: ActiveSet
    has_converged: Bool[Array, ""]
    corrections: Int32[Array, ""]


def _linearise(problem: Problem, near: Point, is_solved: Bool[Array, ""]) -> _Linearisation:
    """Polishes the solution, so that it no longer matters which solver came near it."""
    guess, factor, trial = _first_trial(problem, evaluate(problem, near))

    def review(used: ActiveSet, trial: _Trial, corrections: Array) -> _Search:
        is_short = trial.step <= SHORT_NEWTON_STEP.of(problem.q.dtype)
        margin = jnp.where(is_short, trial.margin, WEAKLY_ACTIVE.of(problem.q.dtype))
        active = ActiveSet.guess(problem, trial.iterate, margin)
        return _Search(
            trial.iterate.point, active, is_short & used.equals(active, problem), corrections
        )

    def correct(last: _Search) -> _Search:
        polished = polish_step(problem, last.point, last.active, jnp.int32(0))
        return review(last.active, _Trial.of(last.point, polished), last.corrections + 1)

    end = lax.while_loop(
        lambda last: is_solved & ~last.has_converged & (last.corrections < ACTIVE_SET_CORRECTIONS),
        correct,
        review(guess, trial, jnp.int32(0)),
    )
    point, active = select(end.has_converged, (end.point, end.active), (near, guess))
    a, d = active.diagonals(jnp.zeros((), problem.q.dtype))
    is_stale = ~guess.equals(active, problem)
    return _Linearisation(
        (point.x, point.v), active, dataclasses.replace(factor, a=a, d=d), is_stale
    )


@jax.custom_jvp
def _solution(problem: Problem, at: _Linearisation) -> Pair:
    return at.solution


@_solution.defjvp
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Pair, Pair]:
    (problem, at), (change, _) = primals, tangents
    # These have derivatives in turn. Constants in their place would make every Hessian zero.
    solution = _solution(problem, at)
    factor = dataclasses.replace(at.factor, kkt=problem.kkt)

    bounds, rows, violated = at.active
    dv_violated = (
        jnp.zeros_like(solution[1]) if change.penalty is None else violated * change.penalty
    )
    moved = Perturbation(change.box.at(bounds), change.rows.at(rows), dv_violated)
    dx, dv = response(problem, change, solution, moved, factor, at.is_stale)
    return solution, (jnp.where(bounds, moved.bound_shift, dx), jnp.where(rows, dv, dv_violated))
