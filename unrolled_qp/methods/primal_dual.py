"""The optimality conditions with slacks and a barrier, and Newton's direction for them.

Bounds and rows are treated alike, as constraints on t = (x, Cx). Each finite side is a constraint

    sign * (t - bound) + s - e = 0,    s >= 0 with multiplier z,    e >= 0 with multiplier mu - z,

where the excess e exists only on a row with a finite penalty mu. A hard equality has no sides and
a free multiplier y. Eliminating all but x and v leaves the shared KKT system.

Each step is also a proximal step in x and the multipliers (Schwan et al., "PIQP"). That keeps the
system regular without moving any solution. Its weight is as low as the linear solves can bear.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import (
    FAR,
    FIRST_PROXIMAL_WEIGHT,
    FREE_VARIABLE_CURVATURE,
    LARGEST_PROXIMAL_WEIGHT,
    LEAST_PROXIMAL_WEIGHT,
    PROXIMAL_DECAY,
    PROXIMAL_FALLS_BELOW,
    PROXIMAL_GROWTH,
    PROXIMAL_RISES_ABOVE,
)
from unrolled_qp.kkt.system import Factor
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.residuals import Iterate, dual_residual
from unrolled_qp.problem.standard import Point

SIGNS = np.array([[1], [-1]], np.int8)


class Sides(NamedTuple):
    bounds: Float[Array, "2 n+m"]
    penalty: Float[Array, " n+m"]
    is_equality: Bool[Array, " n+m"]
    exists: Bool[Array, "pairs n+m"]

    @classmethod
    def of(cls, problem: Problem) -> "Sides":
        upper = jnp.append(problem.box.upper, problem.rows.upper)
        lower = jnp.append(problem.box.lower, problem.rows.lower)
        penalty = jnp.full_like(upper, FAR)
        if problem.penalty is not None:
            penalty = jnp.append(penalty[: problem.q.size], problem.penalty)
        is_equality = (lower == upper) & (penalty == FAR)
        exists = jnp.stack([(upper < FAR) & ~is_equality, (lower > -FAR) & ~is_equality])
        if problem.penalty is not None:
            exists = jnp.concatenate([exists, exists & (penalty[None] < FAR)])
        return cls(jnp.stack([upper, lower]), penalty, is_equality, exists)

    def combine(self, terms: Float[Array, "pairs n+m"], sign: int) -> Float[Array, "2 n+m"]:
        """Each slack's term plus `sign` times the term of its excess, if it has one."""
        terms = jnp.where(self.exists, terms, 0)
        return terms if len(terms) == 2 else terms[:2] + sign * terms[2:]

    def sum(self, terms: Float[Array, "pairs n+m"]) -> Float[Array, ""]:
        return jnp.where(self.exists, terms, 0).sum()


class Variables(NamedTuple):
    """Complementary pairs are stacked: upper sides, lower sides, then the excesses of each."""

    x: Float[Array, " n"]
    y: Float[Array, " n+m"]
    primal: Float[Array, "pairs n+m"]
    dual: Float[Array, "pairs n+m"]

    def point(self, sides: Sides) -> Point:
        z = jnp.where(sides.exists[:2], self.dual[:2], 0)
        multipliers, n = z[0] - z[1] + self.y, self.x.size
        return Point(self.x, multipliers[n:], multipliers[:n])

    def steepest_fall(self, direction: "Variables") -> Float[Array, ""]:
        """The largest relative fall in a pair, or zero."""
        falls = jnp.maximum(-direction.primal / self.primal, -direction.dual / self.dual)
        return falls.max(initial=0)

    def step_length(self, direction: "Variables", fraction: Array | float) -> Float[Array, ""]:
        """A full step, or `fraction` of the way to where some pair would stop being positive."""
        return fraction / jnp.maximum(self.steepest_fall(direction), fraction)

    def advance(self, direction: "Variables", length: Float[Array, ""]) -> "Variables":
        return Variables(*(old + length * d for old, d in zip(self, direction, strict=True)))

    def unless_failed(self, moved: "Variables", error: Float[Array, ""]) -> "Variables":
        """A step whose solves overflowed is not taken, and tried again with a greater weight."""
        return select(jnp.isfinite(error), moved, self)


class Regularisation(NamedTuple):
    """The proximal weight's range, and the errors of a linear solve at which it moves."""

    least: float
    first: float
    most: float
    falls_below: float
    rises_above: float

    @classmethod
    def of(cls, dtype: Any) -> "Regularisation":
        weights = LEAST_PROXIMAL_WEIGHT, FIRST_PROXIMAL_WEIGHT, LARGEST_PROXIMAL_WEIGHT
        errors = PROXIMAL_FALLS_BELOW, PROXIMAL_RISES_ABOVE
        return cls(*(constant.of(dtype) for constant in (*weights, *errors)))

    def after(self, weight: Array, error: Array) -> Array:
        moved = jnp.where(error < self.rises_above, weight, PROXIMAL_GROWTH * weight)
        moved = jnp.where(error < self.falls_below, weight / PROXIMAL_DECAY, moved)
        return jnp.clip(moved, self.least, self.most)


class Weights(NamedTuple):
    """The proximal weights on x, and on the multipliers of the equalities and of the sides."""

    x: Float[Array, " #n"]
    y: Float[Array, " #n+m"]
    z: Float[Array, "#2 #n+m"]


class Residuals(NamedTuple):
    """Of the conditions that are linear. They are zero where there is no such constraint."""

    dual: Float[Array, " n"]
    of_sides: Float[Array, "2 n+m"]
    of_equalities: Float[Array, " n+m"]

    @classmethod
    def at(cls, problem: Problem, now: Variables, iterate: Iterate) -> "Residuals":
        """`iterate` is the point of `now` with its products."""
        sides, t = Sides.of(problem), jnp.append(now.x, iterate.products.Cx)
        of_sides = SIGNS * (t[None] - sides.bounds) + sides.combine(now.primal, -1)
        return cls(
            dual_residual(problem, iterate),
            jnp.where(sides.exists[:2], of_sides, 0),
            jnp.where(sides.is_equality, t - sides.bounds[0], 0),
        )

    def proximal(
        self, sides: Sides, weights: Weights, centre: Variables, now: Variables
    ) -> "Residuals":
        """Those of the proximal problem around `centre`."""
        dz = jnp.where(sides.exists[:2], centre.dual[:2] - now.dual[:2], 0)
        return Residuals(
            self.dual + weights.x * (now.x - centre.x),
            self.of_sides + weights.z * dz,
            self.of_equalities + weights.y * (centre.y - now.y),
        )

    def joined(self) -> Float[Array, " k"]:
        return jnp.concatenate([part.ravel() for part in self])


class Newton(NamedTuple):
    """The optimality conditions, linearised and factored."""

    sides: Sides
    now: Variables
    factor: Factor
    residuals: Residuals
    equality_offset: Float[Array, " n+m"]
    gain: Float[Array, "2 n+m"]  # dz / dt on each side
    total: Float[Array, " n+m"]  # dv / dt

    @classmethod
    def at(
        cls, problem: Problem, now: Variables, iterate: Iterate, delta: Array, barrier: Array
    ) -> "Newton":
        """For a proximal step from `now` itself, with the one weight `delta`."""
        residuals = Residuals.at(problem, now, iterate)
        return cls.of(problem, now, residuals, Weights(delta, delta, delta), barrier)

    @classmethod
    def of(
        cls,
        problem: Problem,
        now: Variables,
        residuals: Residuals,
        delta: Weights,
        barrier: Array,
        curvature: Float[Array, " n"] | float = 0,
    ) -> "Newton":
        """`curvature` is added to the least that a variable has in the factor."""
        sides, n = Sides.of(problem), problem.q.size
        inverse_gain = sides.combine(now.primal / now.dual, 1) + delta.z
        gain = jnp.where(sides.exists[:2], 1 / inverse_gain, 0)
        total = gain.sum(axis=0)
        total += jnp.where(sides.is_equality, 1 / delta.y, negligible(total))
        # In the factor, a free variable gets some of the curvature that a distant bound would give.
        most = Regularisation.of(total.dtype).most
        least = curvature + jnp.minimum(FREE_VARIABLE_CURVATURE * barrier / (1 + now.x**2), most)
        return cls(
            sides,
            now,
            problem.kkt.factor_data_dependent(total[:n] + delta.x, 1 / total[n:], least),
            residuals,
            residuals.of_equalities / delta.y,
            gain,
            total,
        )

    def direction(
        self, change: Float[Array, "pairs n+m"], share: Array | float = 1
    ) -> tuple[Variables, Float[Array, ""]]:
        """The step that removes `share` of the residuals and changes each product by `change`.

        The relative error of its linear solve comes with it.
        """
        sides, now, n = self.sides, self.now, self.now.x.size
        offset = share * self.residuals.of_sides + sides.combine(change / now.dual, -1)
        dv_offset = share * self.equality_offset + (SIGNS * self.gain * offset).sum(axis=0)
        (dx, dv), error = self.factor.solve_refined(
            -share * self.residuals.dual - dv_offset[:n], -dv_offset[n:] / self.total[n:]
        )
        dt = jnp.append(dx, (dv - dv_offset[n:]) / self.total[n:])
        dy = jnp.where(sides.is_equality, jnp.append(self.total[:n] * dx + dv_offset[:n], dv), 0)
        dz = self.gain * (SIGNS * dt[None] + offset)
        d_dual = jnp.concatenate([dz, -dz])[: len(change)]
        d_primal = (change - now.primal * d_dual) / now.dual
        pairs = (jnp.where(sides.exists, d, 0) for d in (d_primal, d_dual))
        return Variables(dx, dy, *pairs), lax.stop_gradient(error)

    def work(self, direction: Variables) -> Float[Array, ""]:
        """The product with the residuals, in which the multipliers count negatively."""
        dual, of_sides, of_equalities = self.residuals
        of_multipliers = direction.y * of_equalities + (direction.dual[:2] * of_sides).sum(axis=0)
        return jnp.sum(direction.x * dual) - of_multipliers.sum()


def negligible(like: Array) -> float:
    """Stands for zero in a divisor. Its square does not underflow, so derivatives stay finite."""
    return float(jnp.finfo(like.dtype).eps) ** 2
