"""Problems on the same matrices that explain why a problem has no solution.

All have bounds and a penalty for every row, so one compiled solver runs any of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from unrolled_qp.definitions.constants import (
    AUXILIARY_CANCELLATION,
    AUXILIARY_TOLERANCE,
    FACE_ACCURACY,
    FAR,
    RAY_CURVATURE_ROOT,
    RAY_TOLERANCE_FACTOR,
    VANISHING_ROOT,
)
from unrolled_qp.engine.status.tolerance import Tolerance
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.equilibration import inverse_root
from unrolled_qp.problem.standard import Point, Range


class Variant(NamedTuple):
    """What sets an auxiliary problem apart from the original one."""

    root_of_curvature: Float[Array, ""]  # P is multiplied by its square
    q: Float[Array, " n"]
    rows: Range
    box: Range
    penalty: Float[Array, " m"]
    tolerance: Tolerance

    def of(self, problem: Problem) -> Problem:
        root = self.root_of_curvature
        kkt = problem.kkt.scaled(jnp.full_like(self.q, root), jnp.full_like(self.penalty, 1 / root))
        data = kkt, self.q, self.rows, self.box, self.penalty
        return Problem(*data, problem.scaling, problem.inequalities, has_bounds=True)


def original(problem: Problem, tolerance: Tolerance) -> Variant:
    one = jnp.ones((), problem.q.dtype)
    return Variant(one, problem.q, problem.rows, problem.box, problem.penalties, tolerance)


def penalised(base: Variant, penalty: Float[Array, " m"]) -> Variant:
    """The hard rows get `penalty`, and the soft ones keep theirs."""
    return base._replace(penalty=jnp.where(base.penalty == FAR, penalty, base.penalty))


def least_violation(base: Variant, weights: Float[Array, " m"]) -> Variant:
    """Minimise the weighted violation of the hard rows. Its multipliers prove infeasibility."""
    return base._replace(
        root_of_curvature=base.root_of_curvature * VANISHING_ROOT.of(base.q.dtype),
        q=jnp.zeros_like(base.q),
        rows=base.rows.without(base.penalty < FAR),
        penalty=weights,
        tolerance=_strict(base.tolerance, 1)._replace(least_dual=jnp.asarray(FAR, base.q.dtype)),
    )


def least_cost(base: Variant, multipliers: Point, weights: Float[Array, " m"]) -> Variant:
    """Minimise the cost over the points of least violation, given that problem's `multipliers`.

    Those points are the ones that are complementary to the multipliers: a constraint that has one
    is active, or else violated if the multiplier has reached its weight.
    """
    accuracy, largest = FACE_ACCURACY.of(base.q.dtype), jnp.abs(multipliers.v).max(initial=0)

    def face(bounds: Range, multiplier: Array, weight: Array | float) -> Range:
        is_active = jnp.abs(multiplier) > accuracy * jnp.minimum(weight, largest)
        is_violated, bound = jnp.abs(multiplier) >= (1 - accuracy) * weight, bounds.at(multiplier)
        lower = jnp.where(is_violated & (multiplier < 0), -FAR, bound)
        upper = jnp.where(is_violated & (multiplier > 0), FAR, bound)
        return select(is_active, Range(lower, upper), bounds)

    rows, box = face(base.rows, multipliers.v, weights), face(base.box, multipliers.z_box, FAR)
    return base._replace(rows=rows, box=box)


def steepest_ray(base: Variant, curvature: Float[Array, ""]) -> Variant:
    """Minimise q'd + w d'Pd / 2 over the constraints' recession cone, with |d| <= 1.

    The weight w is large, so that a direction with Pd = 0 wins. `curvature` is P's largest entry.
    """
    cone, root = base.box.recession, RAY_CURVATURE_ROOT.of(base.q.dtype)
    return base._replace(
        root_of_curvature=inverse_root(curvature) * root,
        rows=base.rows.recession,
        box=Range(jnp.maximum(cone.lower, -1), jnp.minimum(cone.upper, 1)),
        tolerance=_strict(base.tolerance, RAY_TOLERANCE_FACTOR),
    )


def _strict(tolerance: Tolerance, factor: float) -> Tolerance:
    """Near the arithmetic's limit whatever the caller asked for, since a proof must be exact."""
    dtype = tolerance.gap.dtype
    eps = jnp.asarray(factor * AUXILIARY_TOLERANCE.of(dtype), dtype)
    primal, dual = jnp.full_like(tolerance.primal, eps), jnp.full_like(tolerance.dual, eps)
    eps_abs, no_rule = AUXILIARY_CANCELLATION * eps, jnp.full_like(eps, FAR)
    return tolerance._replace(
        primal=primal, dual=dual, gap=eps, eps_abs=eps_abs, eps_rel=eps, most_dual=no_rule
    )
