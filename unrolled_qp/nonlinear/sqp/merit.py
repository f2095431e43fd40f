"""The l1 merit function, and the search along a step for a lower value of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.nonlinear.model.base import Local, Model, magnitudes
from unrolled_qp.problem.standard import Point

_SUFFICIENT = 1e-4  # share of the predicted decrease
_SHORTEST = 2.0**-30


class Merit(NamedTuple):
    """The cost plus the weighted violations."""

    weights: Float[Array, " m"]
    ceiling: Float[Array, ""]  # on the violation, since far out the merit may fall without end

    @classmethod
    def first(cls, model: Model, point: Point, local: Local) -> "Merit":
        reach = magnitudes(local.derivatives, 1 + jnp.abs(point.x), point.v).Cx
        return cls(jnp.abs(point.v), 1 + model.hard_violation(local.rows) + reach.sum())

    def following(self, model: Model, v: Array, prices: Array) -> "Merit":
        """Any weights between the multipliers and the prices make the QP's step a descent.

        Low ones allow long steps, so each row has its own, which follows its multiplier.
        """
        weights = jnp.maximum(1.5 * jnp.abs(v), (self.weights + jnp.abs(v)) / 2)
        return self._replace(weights=jnp.where(model.is_hard, jnp.minimum(weights, prices), prices))

    def forgotten(self) -> "Merit":
        return self._replace(weights=jnp.zeros_like(self.weights))

    def of(self, model: Model, cost: Array, rows: Array) -> Float[Array, ""]:
        return cost + self.weights @ model.violations(rows)

    def at(self, model: Model, x: Array) -> Float[Array, ""]:
        """Infinite where a function is not finite, so that a search steps back from there."""
        cost, rows = model.values(x)
        is_allowed = jnp.isfinite(cost + rows.sum()) & (model.hard_violation(rows) <= self.ceiling)
        return jnp.where(is_allowed, self.of(model, cost, rows), jnp.inf)


class Descent(NamedTuple):
    """What a step must achieve."""

    model: Model
    merit: Merit
    start: Float[Array, ""]
    predicted: Float[Array, ""]  # the change over the whole step, to first order
    rounding: Float[Array, ""]

    @classmethod
    def of(
        cls, model: Model, merit: Merit, point: Point, local: Local, step: Array, rows: Array
    ) -> "Descent":
        """`rows` are the linearised ones after the step."""
        start = merit.of(model, local.cost, local.rows)
        predicted = merit.of(model, local.cost + local.gradient @ step, rows) - start
        terms = merit.weights @ magnitudes(local.derivatives, point.x, point.v).Cx
        rounding = jnp.finfo(start.dtype).eps * (10 * jnp.abs(start) + 4 * terms)
        return cls(model, merit, start, jnp.minimum(predicted, 0), rounding)

    def accepts(self, value: Array, length: Array | float) -> Bool[Array, ""]:
        return value <= self.start + _SUFFICIENT * length * self.predicted + self.rounding


def backtrack(descent: Descent, x: Array, step: Array) -> tuple[Array, Array]:
    """The share of the step to take, which is zero if none will do, and the merit there."""
    model = descent.model

    def is_too_long(trial: tuple[Array, Array]) -> Bool[Array, ""]:
        length, value = trial
        return ~descent.accepts(value, length) & (length > _SHORTEST)

    def halve(trial: tuple[Array, Array]) -> tuple[Array, Array]:
        length = trial[0] / 2
        return length, descent.merit.at(model, model.box.clip(x + length * step))

    untried = jnp.array(2, x.dtype), jnp.array(jnp.inf, x.dtype)
    length, value = lax.while_loop(is_too_long, halve, untried)
    is_found = descent.accepts(value, length)
    return jnp.where(is_found, length, 0), jnp.where(is_found, value, descent.start)
