"""The KKT system on an active set, with the exact Hessian, which may be indefinite.

Its Newton steps restore the fast local convergence that a convexified Hessian loses. It also gives
the derivative of a solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import AUGMENTATION, SATURATED
from unrolled_qp.nonlinear.model.base import Derivatives, Model
from unrolled_qp.problem.standard import Point


def noise(size: int, dtype: np.dtype) -> np.ndarray:
    """A fixed random vector, which has a part in any null space."""
    return np.random.default_rng(0).uniform(-1, 1, size).astype(dtype)


class Scales(NamedTuple):
    """Diagonal scalings that convert a multiplier into the units of its slack."""

    curvature: Float[Array, " n"]  # the norm of each row of H
    rows: Float[Array, " m"]  # the diagonal of C diag(1 / curvature) C'

    @classmethod
    def of(cls, derivatives: Derivatives, point: Point, cost_scale: Array) -> "Scales":
        squares = jax.tree.map(jnp.square, derivatives)
        curvature = jnp.sqrt(squares.multiply(jnp.ones_like(point.x), point.v).Px)
        curvature = jnp.maximum(curvature, jnp.maximum(1e-3 * curvature.max(), 1e-6 * cost_scale))
        rows = squares.multiply(1 / curvature, point.v).Cx
        return cls(curvature, jnp.where(rows > 0, rows, 1))


class ActiveSet(NamedTuple):
    rows: Bool[Array, " m"]  # where c(x) = 0 is enforced
    violated: Float[Array, " m"]  # the sign of c(x) on a violated row, else zero
    bounds: Float[Array, " n"]  # 1 at an upper bound, -1 at a lower one, or zero

    @classmethod
    def guess(
        cls, model: Model, point: Point, rows: Array, weights: Array, scales: Scales
    ) -> "ActiveSet":
        """A constraint is active if its scaled multiplier exceeds its slack."""
        scaled_v, side = point.v * scales.rows, jnp.where(point.z_box < 0, -1, 1).astype(rows.dtype)
        to_weight = (weights - jnp.abs(point.v)) * scales.rows
        is_saturated = jnp.abs(point.v) >= SATURATED * weights
        is_violated = is_saturated & (model.violations(rows) > to_weight)
        slack = jnp.abs(model.box.at(side) - point.x)
        is_at_bound = model.box.is_fixed | (jnp.abs(point.z_box) > slack * scales.curvature)
        return cls(
            rows=(model.is_equality | (scaled_v > jnp.maximum(-rows, 0))) & ~is_violated,
            violated=jnp.where(is_violated, jnp.sign(point.v), 0),
            bounds=jnp.where(is_at_bound, side, 0),
        )

    def with_blocking(self, model: Model, x: Array, rows: Array) -> "ActiveSet":
        """Adds the bounds and rows that x violates, where `rows` is c(x)."""
        excess = jnp.sign(jnp.nan_to_num(x - model.box.clip(x)))
        active_rows = self.rows | ((rows > 0) & (self.violated == 0))
        return ActiveSet(active_rows, self.violated, jnp.where(self.bounds, self.bounds, excess))

    def fix_multipliers(self, point: Point, weights: Array) -> Point:
        """Sets inactive multipliers to zero, and violated rows' to their signed penalty weight."""
        v = jnp.where(self.rows, point.v, self.violated * weights)
        return Point(point.x, v, jnp.where(self.bounds, point.z_box, 0))

    def residual(self, model: Model, point: Point, rows: Array, gradient: Array) -> Point:
        """The KKT residual after `fix_multipliers`. `gradient` is f'(x) + C'v."""
        excess = jnp.where(self.bounds, point.x - model.box.at(self.bounds), 0)
        return Point(gradient + point.z_box, jnp.where(self.rows, rows, 0), excess)

    def multiply(self, derivatives: Derivatives, change: Point) -> Point:
        """Applies the symmetric KKT matrix, which has identity rows for the fixed multipliers."""
        Hx, Ctv, Cx = derivatives.multiply(change.x, jnp.where(self.rows, change.v, 0))
        return Point(
            Hx + Ctv + jnp.where(self.bounds, change.z_box, 0),
            jnp.where(self.rows, Cx, change.v),
            jnp.where(self.bounds, change.x, change.z_box),
        )

    def inverse(
        self, derivatives: Derivatives, scales: Scales, shift: Array
    ) -> Callable[[Point], Point]:
        """An approximate inverse of `multiply`, with `shift` added to the Hessian's diagonal.

        Active constraints enter it as quadratic penalties. Iterative refinement removes the error.
        """
        rho = AUGMENTATION.of(scales.rows.dtype)
        bound_weights = jnp.where(self.bounds, rho * scales.curvature, 0)
        substitute = derivatives.factor(
            bound_weights + shift, jnp.where(self.rows, rho / scales.rows, 0)
        )

        def solve(r: Point) -> Point:
            x, v = substitute(r.x + bound_weights * r.z_box, jnp.where(self.rows, r.v, 0))
            z_box = jnp.where(self.bounds, bound_weights * (x - r.z_box), r.z_box)
            return Point(x, jnp.where(self.rows, v, r.v), z_box)

        return solve
