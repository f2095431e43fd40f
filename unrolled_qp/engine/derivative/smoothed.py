"""The derivative of a point on the central path, where every constraint has a multiplier."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import FAR
from unrolled_qp.engine.derivative.tangent import Perturbation, response
from unrolled_qp.kkt import least_norm
from unrolled_qp.kkt.system import Factor, Pair
from unrolled_qp.methods.active_set import with_bound_multipliers
from unrolled_qp.methods.base import Problem
from unrolled_qp.methods.central_path import centre
from unrolled_qp.methods.primal_dual import SIGNS, Sides
from unrolled_qp.problem.residuals import Iterate
from unrolled_qp.problem.standard import Point


class _Centre(NamedTuple):
    x: Float[Array, " n"]
    v: Float[Array, " m"]
    primal: Float[Array, "pairs n+m"]
    dual: Float[Array, "pairs n+m"]


class _Linearisation(NamedTuple):
    centre: _Centre
    is_upper: Bool[Array, " n+m"]  # whether a hard equality's upper side is the active one
    factor: Factor


def is_reliable(problem: Problem, solution: Point, is_solved: Array, level: Array) -> Array:
    at, has_arrived = _linearise(problem, solution, is_solved, level)
    return has_arrived & least_norm.is_regular(at.factor, problem)


def follow(problem: Problem, solution: Point, is_solved: Array, level: Array) -> Iterate:
    """The point on the central path, as a differentiable function of the problem."""
    at, _ = _linearise(lax.stop_gradient(problem), solution, is_solved, level)
    x, v, _, _ = _centre(problem, at)
    return with_bound_multipliers(problem, x, v, ~problem.box.is_free)


def _linearise(
    problem: Problem, solution: Point, is_solved: Array, level: Array
) -> tuple[_Linearisation, Bool[Array, ""]]:
    sides = Sides.of(problem)
    variables, has_arrived = centre(problem, solution, level, is_solved)
    at = _Centre(variables.x, variables.point(sides).v, variables.primal, variables.dual)
    factor = problem.kkt.factor(*_diagonals(sides, at))
    return _Linearisation(at, variables.y > 0, factor), has_arrived


def _gain(sides: Sides, at: _Centre) -> Float[Array, "2 n+m"]:
    """dz / dt on each side."""
    exists = sides.exists[:2]
    return jnp.where(exists, 1 / jnp.where(exists, sides.combine(at.primal / at.dual, 1), 1), 0)


def _diagonals(sides: Sides, at: _Centre) -> Pair:
    n, has_side = at.x.size, sides.exists[:2].any(axis=0)
    total_gain = _gain(sides, at).sum(axis=0)
    inverse_gain = jnp.where(has_side, 1 / jnp.where(has_side, total_gain, 1), FAR)
    a, d = (
        jnp.where(sides.is_equality, FAR, total_gain),
        jnp.where(sides.is_equality, 0, inverse_gain),
    )
    return a[:n], d[n:]


@jax.custom_jvp
def _centre(problem: Problem, at: _Linearisation) -> _Centre:
    return at.centre


@_centre.defjvp
def _centre_jvp(primals: Any, tangents: Any) -> tuple[_Centre, _Centre]:
    (problem, at), (change, _) = primals, tangents
    now, n = _centre(problem, at), problem.q.size  # differentiable in turn, for Hessians
    sides, (d_bounds, d_penalty, _, _) = jax.jvp(Sides.of, (problem,), (change,))
    a, d = _diagonals(sides, now)
    factor = dataclasses.replace(at.factor, kkt=problem.kkt, a=a, d=d)

    # Differentiating s z = level and e (penalty - z) = level gives, on each side,
    # dz = gain * sign * (dt - d_bound) + extra.
    gain = _gain(sides, now)
    excess_ratio = sides.combine((now.primal / now.dual).at[:2].set(0), 1)
    extra = gain * excess_ratio * d_penalty[None]
    total_gain = gain.sum(axis=0)
    shift = (gain * d_bounds).sum(axis=0) / jnp.where(total_gain > 0, total_gain, 1)
    shift = jnp.where(sides.is_equality, jnp.where(at.is_upper, d_bounds[0], d_bounds[1]), shift)
    moved = Perturbation(shift[:n], shift[n:], (extra[0] - extra[1])[n:])
    dx, dv = response(problem, change, (now.x, now.v), moved, factor)

    distance = jnp.append(dx, jnp.where(d < FAR, d, 0) * dv)
    dz = gain * SIGNS * (shift[None] - d_bounds + distance[None]) + extra
    d_dual = jnp.concatenate([dz, d_penalty[None] - dz])[: len(now.dual)]
    d_dual = jnp.where(sides.exists, d_dual, 0)
    d_primal = -now.primal * d_dual / now.dual
    return now, _Centre(moved.bound_shift + dx, moved.multiplier_shift + dv, d_primal, d_dual)
