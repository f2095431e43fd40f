"""The derivative of a point on the central path, at which every limit pushes a little."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.engine.derivative.tangent import Push, response
from unrolled_qp.kkt import least_norm
from unrolled_qp.kkt.system import Factor, Pair
from unrolled_qp.methods.active_set import balanced
from unrolled_qp.methods.base import Problem
from unrolled_qp.methods.central_path import centre
from unrolled_qp.methods.primal_dual import SIGNS, Sides
from unrolled_qp.problem.residuals import Iterate
from unrolled_qp.problem.standard import FAR, Point


class _Centre(NamedTuple):
    x: Float[Array, " n"]
    v: Float[Array, " m"]
    primal: Float[Array, "pairs n+m"]
    dual: Float[Array, "pairs n+m"]


class _Linearisation(NamedTuple):
    centre: _Centre
    is_upper: Bool[Array, " n+m"]  # whether a hard equality's upper side is the one that pushes
    factor: Factor


def is_reliable(problem: Problem, solution: Point, is_solved: Array, level: Array) -> Array:
    at, has_arrived = _linearise(problem, solution, is_solved, level)
    return has_arrived & least_norm.is_regular(at.factor)


def follow(problem: Problem, solution: Point, is_solved: Array, level: Array) -> Iterate:
    """The point on the central path, as a differentiable function of the problem."""
    at, _ = _linearise(lax.stop_gradient(problem), solution, is_solved, level)
    x, v, _, _ = _centre(problem, at)
    return balanced(problem, x, v, ~problem.box.is_free)


def _linearise(
    problem: Problem, solution: Point, is_solved: Array, level: Array
) -> tuple[_Linearisation, Bool[Array, ""]]:
    sides = Sides.of(problem)
    variables, has_arrived = centre(problem, solution, level, is_solved)
    at = _Centre(variables.x, variables.point(sides).v, variables.primal, variables.dual)
    factor = problem.kkt.factor(*_diagonals(sides, at))
    return _Linearisation(at, variables.y > 0, factor), has_arrived


def _conductance(sides: Sides, at: _Centre) -> Float[Array, "2 n+m"]:
    """dz / dt on each side."""
    exists = sides.exists[:2]
    return jnp.where(exists, 1 / jnp.where(exists, sides.combine(at.primal / at.dual, 1), 1), 0)


def _diagonals(sides: Sides, at: _Centre) -> Pair:
    n, has_side = at.x.size, sides.exists[:2].any(axis=0)
    stiffness = _conductance(sides, at).sum(axis=0)
    softness = jnp.where(has_side, 1 / jnp.where(has_side, stiffness, 1), FAR)
    a, d = jnp.where(sides.is_equality, FAR, stiffness), jnp.where(sides.is_equality, 0, softness)
    return a[:n], d[n:]


@jax.custom_jvp
def _centre(problem: Problem, at: _Linearisation) -> _Centre:
    return at.centre


@_centre.defjvp
def _centre_jvp(primals: Any, tangents: Any) -> tuple[_Centre, _Centre]:
    (problem, at), (change, _) = primals, tangents
    now, n = _centre(problem, at), problem.q.size  # differentiable in turn, for Hessians
    sides, (d_limits, d_penalty, _, _) = jax.jvp(Sides.of, (problem,), (change,))
    a, d = _diagonals(sides, now)
    factor = dataclasses.replace(at.factor, kkt=problem.kkt, a=a, d=d)

    # Differentiating s z = level and e (penalty - z) = level gives, on each side,
    # dz = conductance * sign * (dt - d_limit) + extra.
    conductance = _conductance(sides, now)
    excess_ratio = sides.combine((now.primal / now.dual).at[:2].set(0), 1)
    extra = conductance * excess_ratio * d_penalty[None]
    stiffness = conductance.sum(axis=0)
    shift = (conductance * d_limits).sum(axis=0) / jnp.where(stiffness > 0, stiffness, 1)
    shift = jnp.where(sides.is_equality, jnp.where(at.is_upper, d_limits[0], d_limits[1]), shift)
    push = Push(shift[:n], shift[n:], (extra[0] - extra[1])[n:])
    dx, dv = response(problem, change, (now.x, now.v), push, factor)

    stretch = jnp.append(dx, jnp.where(d < FAR, d, 0) * dv)
    dz = conductance * SIGNS * (shift[None] - d_limits + stretch[None]) + extra
    d_dual = jnp.concatenate([dz, d_penalty[None] - dz])[: len(now.dual)]
    d_dual = jnp.where(sides.exists, d_dual, 0)
    d_primal = -now.primal * d_dual / now.dual
    return now, _Centre(push.bound_shift + dx, push.row_force + dv, d_primal, d_dual)
