"""Which constraints are active at a point, and the Newton step that treats them as equalities."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8

from unrolled_qp.definitions.constants import FAR, SATURATED, WEAKLY_ACTIVE
from unrolled_qp.kkt.system import Pair
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.branching import select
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

    @classmethod
    def of_start(
        cls, problem: Problem, start: Iterate, has_multipliers: Array, is_set: Array
    ) -> "ActiveSet":
        """The limits may have moved since, so a multiplier's sign outweighs a slack. A start that
        `is_set` has no slacks.
        """
        v, z_box = start.point.v, start.point.z_box
        margin = jnp.where(has_multipliers, 0, WEAKLY_ACTIVE.of(v.dtype)).astype(v.dtype)
        fixed = (problem.box.is_fixed, problem.rows.is_fixed, jnp.zeros(v.shape, bool))
        only_fixed = cls(*(flags.astype(jnp.int8) for flags in fixed))
        by_slack = select(is_set, only_fixed, cls.guess(problem, start, margin))
        side, is_violated = jnp.sign(v).astype(jnp.int8), abs(v) >= SATURATED * problem.penalties
        return cls(
            jnp.where(z_box == 0, by_slack.bounds, jnp.sign(z_box).astype(jnp.int8)),
            jnp.where(v == 0, by_slack.rows, jnp.where(is_violated, 0, side)),
            jnp.where(v == 0, by_slack.violated, jnp.where(is_violated, side, 0)),
        )

    def corrected(self, problem: Problem, iterate: Iterate) -> "ActiveSet":
        """The guess after a step on this set. However wrong a multiplier's sign is, it only
        releases its constraint: a jump to the other side would often be followed by one back.
        """

        def without_jumps(new: Array, old: Array, sides: Range) -> Array:
            return jnp.where((new * old < 0) & ~sides.is_fixed, 0, new)

        bounds, rows, violated = self.guess(problem, iterate)
        return ActiveSet(
            without_jumps(bounds, self.bounds, problem.box),
            without_jumps(rows, self.rows, problem.rows),
            without_jumps(violated, self.rows, problem.rows),
        )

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
