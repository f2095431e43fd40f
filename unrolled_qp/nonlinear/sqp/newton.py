"""Newton's system on an active set, with the exact Hessian, which may be indefinite.

It speeds up the last steps, which a convexified Hessian takes at a linear rate, and it gives the
derivative of a solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from unrolled_qp.engine.status.termination import SATURATED
from unrolled_qp.nonlinear.model.base import Derivatives, Model
from unrolled_qp.problem.standard import Point

# Active limits are held by springs this much stiffer than the cost. Refinement does the rest.
_STIFFNESS = {"float64": 1e6, "float32": 3e2}


class Sizes(NamedTuple):
    """The units in which multipliers and slacks are compared."""

    curvature: Float[Array, " n"]  # of each variable
    rows: Float[Array, " m"]  # how far a unit of multiplier moves each row

    @classmethod
    def of(cls, derivatives: Derivatives, point: Point, unit: Array) -> "Sizes":
        squares = jax.tree.map(jnp.square, derivatives)
        curvature = jnp.sqrt(squares.multiply(jnp.ones_like(point.x), point.v).Px)
        curvature = jnp.maximum(curvature, jnp.maximum(1e-3 * curvature.max(), 1e-6 * unit))
        rows = squares.multiply(1 / curvature, point.v).Cx
        return cls(curvature, jnp.where(rows > 0, rows, 1))


class ActiveSet(NamedTuple):
    held: Bool[Array, " m"]  # rows at zero
    paying: Float[Array, " m"]  # the sign of a row that is violated at its price, or zero
    pinned: Float[Array, " n"]  # 1 at an upper bound, -1 at a lower one, or zero

    @classmethod
    def guess(
        cls, model: Model, point: Point, rows: Array, price: Array, sizes: Sizes
    ) -> "ActiveSet":
        push, side = point.v * sizes.rows, jnp.where(point.z_box < 0, -1, 1).astype(rows.dtype)
        spare = (price - jnp.abs(point.v)) * sizes.rows
        pays = (jnp.abs(point.v) >= SATURATED * price) & (model.violations(rows) > spare)
        slack = jnp.abs(model.box.at(side) - point.x)
        is_pinned = model.box.is_fixed | (jnp.abs(point.z_box) > slack * sizes.curvature)
        return cls(
            held=(model.is_equality | (push > jnp.maximum(-rows, 0))) & ~pays,
            paying=jnp.where(pays, jnp.sign(point.v), 0),
            pinned=jnp.where(is_pinned, side, 0),
        )

    def with_crossed(self, model: Model, x: Array, rows: Array) -> "ActiveSet":
        """With the limits that x and its rows lie beyond."""
        beyond = jnp.sign(jnp.nan_to_num(x - model.box.clip(x)))
        held = self.held | ((rows > 0) & (self.paying == 0))
        return ActiveSet(held, self.paying, jnp.where(self.pinned, self.pinned, beyond))

    def settle(self, point: Point, price: Array) -> Point:
        """With the multipliers that this set decides."""
        v = jnp.where(self.held, point.v, self.paying * price)
        return Point(point.x, v, jnp.where(self.pinned, point.z_box, 0))

    def residual(self, model: Model, point: Point, rows: Array, slope: Array) -> Point:
        """For a settled point, where `slope` is the gradient of the Lagrangian."""
        beyond = jnp.where(self.pinned, point.x - model.box.at(self.pinned), 0)
        return Point(slope + point.z_box, jnp.where(self.held, rows, 0), beyond)

    def multiply(self, derivatives: Derivatives, change: Point) -> Point:
        """The symmetric derivative of `residual`, with ones for the multipliers that are fixed."""
        Hx, Ctv, Cx = derivatives.multiply(change.x, jnp.where(self.held, change.v, 0))
        return Point(
            Hx + Ctv + jnp.where(self.pinned, change.z_box, 0),
            jnp.where(self.held, Cx, change.v),
            jnp.where(self.pinned, change.x, change.z_box),
        )

    def inverse(
        self, derivatives: Derivatives, sizes: Sizes, shift: Array
    ) -> Callable[[Point], Point]:
        """Nearly inverts `multiply`, with `shift` added to the Hessian's diagonal."""
        stiffness = _STIFFNESS[sizes.rows.dtype.name]
        pins = jnp.where(self.pinned, stiffness * sizes.curvature, 0)
        substitute = derivatives.factor(
            pins + shift, jnp.where(self.held, stiffness / sizes.rows, 0)
        )

        def solve(r: Point) -> Point:
            x, v = substitute(r.x + pins * r.z_box, jnp.where(self.held, r.v, 0))
            z_box = jnp.where(self.pinned, pins * (x - r.z_box), r.z_box)
            return Point(x, jnp.where(self.held, v, r.v), z_box)

        return solve
