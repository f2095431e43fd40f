"""Which constraints are active at a point, and the Newton step that treats them as equalities."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8

from unrolled_qp.definitions.constants import FAR
from unrolled_qp.kkt.system import Pair
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.residuals import Iterate, dual_residual, evaluate
from unrolled_qp.problem.standard import Point, Range


class ActiveSet(NamedTuple):
    """Each entry is a side: 1 for the upper, -1 for the lower and 0 for neither."""

    bounds: Int8[Array, " n"]  # at which each variable is active
    rows: Int8[Array, " m"]  # at which each row is active
    violated: Int8[Array, " m"]  # that a soft row violates, its multiplier being its penalty weight

    @classmethod
    def guess(cls, problem: Problem, iterate: Iterate, margin: Array | float = 0) -> "ActiveSet":
        """A constraint is active if its multiplier plus `margin` exceeds its slack."""
        point = iterate.point
        bounds = jnp.zeros(point.x.shape, jnp.int8)
        if problem.has_bounds:
            bounds, _ = _active_side(point.x, point.z_box, problem.box, margin)
        side, activity = _active_side(iterate.products.Cx, point.v, problem.rows, margin)
        is_violated = problem.penalty is not None and activity >= problem.penalty + margin
        return cls(bounds, jnp.where(is_violated, 0, side), jnp.where(is_violated, side, 0))

    def equals(self, other: "ActiveSet", problem: Problem) -> Bool[Array, ""]:
        """The two sides of an equality count as one."""

        def same(mine: Array, theirs: Array, sides: Range) -> Array:
            return (mine == theirs) | (sides.is_fixed & (mine * theirs != 0))

        rows = same(self.rows, other.rows, problem.rows) & (self.violated == other.violated)
        return rows.all() & same(self.bounds, other.bounds, problem.box).all()

    def is_strict(self, problem: Problem, iterate: Iterate, margin: Array) -> Bool[Array, ""]:
        """Whether this is the iterate's active set, with strict complementarity by `margin`."""
        widest, narrowest = (self.guess(problem, iterate, m) for m in (margin, -margin))
        return self.equals(widest, problem) & self.equals(narrowest, problem)

    def diagonals(self, weight: Float[Array, ""]) -> Pair:
        """The system's a and d, with a proximal weight on what is left to solve for."""
        return jnp.where(self.bounds != 0, FAR, weight), jnp.where(self.rows != 0, weight, FAR)

    def newton_step(self, problem: Problem, point: Point, solve: Callable[[Pair], Pair]) -> Iterate:
        """The result need not be admissible: a wrong sign or a crossed bound corrects a guess."""
        is_at_bound, is_active = self.bounds != 0, self.rows != 0
        x = jnp.where(is_at_bound, problem.box.at(self.bounds), point.x)
        v = jnp.where(is_active, point.v, self.violated * problem.penalties)
        start = evaluate(problem, Point(x, v, jnp.where(is_at_bound, point.z_box, 0)))
        distance = jnp.where(is_active, problem.rows.at(self.rows) - start.products.Cx, 0)
        dx, dv = solve((-dual_residual(problem, start), distance))
        x, v = jnp.where(is_at_bound, x, x + dx), jnp.where(is_active, v + dv, v)
        return with_bound_multipliers(problem, x, v, is_at_bound)


def with_bound_multipliers(
    problem: Problem, x: Array, v: Array, is_bounded: Bool[Array, " n"]
) -> Iterate:
    """x and v, with the z_box that cancels the dual residual of the bounded variables."""
    products = problem.kkt.multiply(x, v)
    z_box = jnp.where(is_bounded, -(products.Px + problem.q + products.Ctv), 0)
    return Iterate(Point(x, v, z_box), products)


def _active_side(
    value: Float[Array, " k"], multiplier: Float[Array, " k"], sides: Range, margin: Array | float
) -> tuple[Int8[Array, " k"], Float[Array, " k"]]:
    """The side that is active, and its activity: by how much the multiplier exceeds the slack."""
    above, below = multiplier + (value - sides.upper), (sides.lower - value) - multiplier
    activity = jnp.maximum(above, below)
    side = jnp.where(above > below, jnp.int8(1), jnp.int8(-1))
    return jnp.where((activity > -margin) | sides.is_fixed, side, 0), activity
