"""Newton's step on the active set that a subproblem found.

A convexified Hessian overstates the curvature, so its steps crawl. The remedy is that of Morales,
Nocedal and Wu, "A sequential quadratic programming algorithm with an additional equality
constrained phase". Far from a solution the exact Hessian fails, so it is blended with the
convex one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.nonlinear.model.base import Derivatives, Local, Model
from unrolled_qp.nonlinear.sqp.merit import Descent
from unrolled_qp.nonlinear.sqp.newton import ActiveSet, Sizes
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.standard import Point

FIRST_BLEND, _LEAST_BLEND, _BLEND_FACTOR = 1e-2, 1e-8, 5
_ATTEMPTS, _CORRECTIONS = 4, 2


class Linearised(NamedTuple):
    """A subproblem and its solution."""

    here: Point
    local: Local
    convex: Derivatives
    target: Point
    rows: Float[Array, " m"]  # linearised, at the target
    prices: Float[Array, " m"]
    damping: Float[Array, ""]


class _Attempt(NamedTuple):
    point: Point
    is_better: Bool[Array, ""]
    blend: Float[Array, ""]
    active: ActiveSet
    was_blocked: Bool[Array, ""]
    number: Int32[Array, ""]


def accelerate(
    linearised: Linearised, descent: Descent, to_beat: Array, blend: Array, unit: Array
) -> tuple[Point, Bool[Array, ""], Float[Array, ""]]:
    """A point, whether its merit beats the subproblem's, and the blend to try next time."""
    model, exact = descent.model, linearised.local.derivatives
    sizes = Sizes.of(exact, linearised.here, unit)
    active = ActiveSet.guess(model, linearised.target, linearised.rows, linearised.prices, sizes)

    def attempt(last: _Attempt) -> _Attempt:
        blend = jnp.where(last.was_blocked, last.blend, jnp.minimum(last.blend * _BLEND_FACTOR, 1))
        blended = jax.tree.map(lambda a, b: a + blend * (b - a), exact, linearised.convex)
        free = _newton_point(model, linearised, blended, last.active, sizes)
        point = model.admissible(free, linearised.prices)
        value = descent.merit.at(model, point.x)
        is_better = descent.accepts(value, 1) & (value <= to_beat + descent.rounding)

        # Limits that stood in the way are held in one more attempt at this blend.
        rows = linearised.local.rows + exact.multiply(free.x - linearised.here.x, free.v).Cx
        wider = active.with_crossed(model, free.x, rows)
        has_grown = (wider.held != active.held).any() | (wider.pinned != active.pinned).any()
        is_blocked = has_grown & ~last.was_blocked
        following = select(is_blocked, wider, active)
        return _Attempt(point, is_better, blend, following, is_blocked, last.number + 1)

    no = jnp.array(False)
    end = lax.while_loop(
        lambda last: ~last.is_better & (last.blend < 1) & (last.number < _ATTEMPTS),
        attempt,
        _Attempt(linearised.target, no, blend / _BLEND_FACTOR, active, no, jnp.int32(0)),
    )
    return end.point, end.is_better, jnp.maximum(end.blend / _BLEND_FACTOR, _LEAST_BLEND)


def _newton_point(
    model: Model, linearised: Linearised, blended: Derivatives, active: ActiveSet, sizes: Sizes
) -> Point:
    here, local, damping = linearised.here, linearised.local, linearised.damping
    inverse = active.inverse(blended, sizes, damping)

    def correct(index: Array, point: Point) -> Point:
        step = point.x - here.x
        Hd, Ctv, Cd = blended.multiply(step, point.v)
        # The rows' true values make the later passes second-order corrections.
        rows = jnp.where(index == 0, local.rows + Cd, model.values(model.box.clip(point.x))[1])
        residual = active.residual(model, point, rows, local.gradient + Hd + damping * step + Ctv)
        return jax.tree.map(jnp.subtract, point, inverse(residual))

    start = active.settle(linearised.target, linearised.prices)
    return lax.fori_loop(0, 1 + _CORRECTIONS, correct, start)
