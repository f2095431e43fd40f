"""The equality-constrained (EQP) phase: a Newton step on the active set that the QP found.

A convexified Hessian overstates the curvature, so its steps converge slowly. The remedy is that of
Morales, Nocedal and Wu, "A sequential quadratic programming algorithm with an additional equality
constrained phase". Far from a solution the exact Hessian fails, so the step uses

    H = (1 - blend) H_exact + blend H_convex
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.definitions.constants import (
    BLEND_FACTOR,
    LEAST_BLEND,
    NEWTON_ATTEMPTS,
    NEWTON_CORRECTIONS,
)
from unrolled_qp.nonlinear.model.base import Derivatives, Model, QuadraticModel
from unrolled_qp.nonlinear.sqp.merit import LineSearch
from unrolled_qp.nonlinear.sqp.newton import ActiveSet, Scales
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.standard import Point


class SolvedSubproblem(NamedTuple):
    """The QP at the iterate `here`. Its full step leads to `target`."""

    here: Point
    local: QuadraticModel
    convex: Derivatives
    target: Point
    rows: Float[Array, " m"]  # the linearised c at the target
    weights: Float[Array, " m"]  # of the penalty
    damping: Float[Array, ""]


class _Attempt(NamedTuple):
    point: Point
    is_better: Bool[Array, ""]
    blend: Float[Array, ""]
    active: ActiveSet
    was_blocked: Bool[Array, ""]
    number: Int32[Array, ""]


def accelerate(
    subproblem: SolvedSubproblem,
    search: LineSearch,
    merit_to_beat: Array,
    blend: Array,
    cost_scale: Array,
) -> tuple[Point, Bool[Array, ""], Float[Array, ""]]:
    """The EQP point, whether to accept it, and the blend for the next iteration."""
    model, exact = search.model, subproblem.local.derivatives
    scales = Scales.of(exact, subproblem.here, cost_scale)
    active = ActiveSet.guess(model, subproblem.target, subproblem.rows, subproblem.weights, scales)

    def attempt(last: _Attempt) -> _Attempt:
        blend = jnp.where(last.was_blocked, last.blend, jnp.minimum(last.blend * BLEND_FACTOR, 1))
        blended = jax.tree.map(lambda a, b: a + blend * (b - a), exact, subproblem.convex)
        unprojected = _newton_point(model, subproblem, blended, last.active, scales)
        point = model.project(unprojected, subproblem.weights)
        value = search.merit.at(model, point.x)
        is_better = search.accepts(value, 1) & (value <= merit_to_beat + search.rounding)

        # Blocking constraints join the active set for one more attempt at the same blend.
        step = unprojected.x - subproblem.here.x
        rows = subproblem.local.rows + exact.multiply(step, unprojected.v).Cx
        enlarged = active.with_blocking(model, unprojected.x, rows)
        has_grown = (enlarged.rows != active.rows).any() | (enlarged.bounds != active.bounds).any()
        is_blocked = has_grown & ~last.was_blocked
        following = select(is_blocked, enlarged, active)
        return _Attempt(point, is_better, blend, following, is_blocked, last.number + 1)

    no = jnp.array(False)
    end = lax.while_loop(
        lambda last: ~last.is_better & (last.blend < 1) & (last.number < NEWTON_ATTEMPTS),
        attempt,
        _Attempt(subproblem.target, no, blend / BLEND_FACTOR, active, no, jnp.int32(0)),
    )
    return end.point, end.is_better, jnp.maximum(end.blend / BLEND_FACTOR, LEAST_BLEND)


def _newton_point(
    model: Model,
    subproblem: SolvedSubproblem,
    blended: Derivatives,
    active: ActiveSet,
    scales: Scales,
) -> Point:
    here, local, damping = subproblem.here, subproblem.local, subproblem.damping
    inverse = active.inverse(blended, scales, damping)

    def correct(index: Array, point: Point) -> Point:
        step = point.x - here.x
        Hd, Ctv, Cd = blended.multiply(step, point.v)
        # Later passes evaluate c itself, which makes them second-order corrections.
        rows = jnp.where(index == 0, local.rows + Cd, model.values(model.box.clip(point.x))[1])
        residual = active.residual(model, point, rows, local.gradient + Hd + damping * step + Ctv)
        return jax.tree.map(jnp.subtract, point, inverse(residual))

    start = active.fix_multipliers(subproblem.target, subproblem.weights)
    return lax.fori_loop(0, 1 + NEWTON_CORRECTIONS, correct, start)
