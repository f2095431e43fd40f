"""Which limits hold at a point, and the Newton step that treats those as equalities."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8

from unrolled_qp.kkt.system import Pair
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.residuals import Iterate, dual_residual, evaluate
from unrolled_qp.problem.standard import FAR, Point, Range


class ActiveSet(NamedTuple):
    """Each entry is a side: 1 for the upper, -1 for the lower and 0 for neither."""

    pinned: Int8[Array, " n"]  # the bound that each variable is at
    held: Int8[Array, " m"]  # the limit that each row is at
    paying: Int8[Array, " m"]  # the limit that a row crosses, for its penalty

    @classmethod
    def guess(cls, problem: Problem, iterate: Iterate, margin: Array | float = 0) -> "ActiveSet":
        """A limit holds if its multiplier outweighs the distance to it, or is `margin` short."""
        point = iterate.point
        pinned = jnp.zeros(point.x.shape, jnp.int8)
        if problem.has_bounds:
            pinned, _ = _pressure(point.x, point.z_box, problem.box, margin)
        side, force = _pressure(iterate.products.Cx, point.v, problem.rows, margin)
        pays = problem.penalty is not None and force >= problem.penalty + margin
        return cls(pinned, jnp.where(pays, 0, side), jnp.where(pays, side, 0))

    def equals(self, other: "ActiveSet", problem: Problem) -> Bool[Array, ""]:
        """The two sides of a fixed limit count as one."""

        def same(mine: Array, theirs: Array, limits: Range) -> Array:
            return (mine == theirs) | (limits.is_fixed & (mine * theirs != 0))

        rows = same(self.held, other.held, problem.rows) & (self.paying == other.paying)
        return rows.all() & same(self.pinned, other.pinned, problem.box).all()

    def is_strict(self, problem: Problem, iterate: Iterate, margin: Array) -> Bool[Array, ""]:
        """Whether this is the iterate's active set, with no limit within `margin` of a change."""
        widest, narrowest = (self.guess(problem, iterate, m) for m in (margin, -margin))
        return self.equals(widest, problem) & self.equals(narrowest, problem)

    def diagonals(self, weight: Float[Array, ""]) -> Pair:
        """The system's a and d, with a proximal weight on what is left to solve for."""
        return jnp.where(self.pinned != 0, FAR, weight), jnp.where(self.held != 0, weight, FAR)

    def newton_step(self, problem: Problem, point: Point, solve: Callable[[Pair], Pair]) -> Iterate:
        """The result need not be admissible: a wrong sign or a crossed bound corrects a guess."""
        is_pinned, is_held = self.pinned != 0, self.held != 0
        x = jnp.where(is_pinned, problem.box.at(self.pinned), point.x)
        v = jnp.where(is_held, point.v, self.paying * problem.penalties)
        start = evaluate(problem, Point(x, v, jnp.where(is_pinned, point.z_box, 0)))
        distance = jnp.where(is_held, problem.rows.at(self.held) - start.products.Cx, 0)
        dx, dv = solve((-dual_residual(problem, start), distance))
        x, v = jnp.where(is_pinned, x, x + dx), jnp.where(is_held, v + dv, v)
        return balanced(problem, x, v, is_pinned)


def balanced(problem: Problem, x: Array, v: Array, is_bounded: Bool[Array, " n"]) -> Iterate:
    """x and v, with the z_box that takes up the dual residual of the bounded variables."""
    products = problem.kkt.multiply(x, v)
    z_box = jnp.where(is_bounded, -(products.Px + problem.q + products.Ctv), 0)
    return Iterate(Point(x, v, z_box), products)


def _pressure(
    value: Float[Array, " k"], multiplier: Float[Array, " k"], limits: Range, margin: Array | float
) -> tuple[Int8[Array, " k"], Float[Array, " k"]]:
    """The side that holds, and by how much the multiplier outweighs the distance to it."""
    above, below = multiplier + (value - limits.upper), (limits.lower - value) - multiplier
    force = jnp.maximum(above, below)
    side = jnp.where(above > below, jnp.int8(1), jnp.int8(-1))
    return jnp.where((force > -margin) | limits.is_fixed, side, 0), force
