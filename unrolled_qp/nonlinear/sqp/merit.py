"""The l1 merit function, and the backtracking line search on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import ARMIJO, LEAST_LENGTH
from unrolled_qp.nonlinear.model.base import Model, QuadraticModel, absolute_products
from unrolled_qp.problem.standard import Point


class Merit(NamedTuple):
    """f(x) + weights' violation(c(x))."""

    weights: Float[Array, " m"]
    max_violation: Float[Array, ""]  # the merit may be unbounded below far from feasibility

    @classmethod
    def first(cls, model: Model, point: Point, local: QuadraticModel) -> "Merit":
        reach = absolute_products(local.derivatives, 1 + jnp.abs(point.x), point.v).Cx
        return cls(jnp.abs(point.v), 1 + model.hard_violation(local.rows) + reach.sum())

    def updated(self, model: Model, v: Array, penalty_weights: Array) -> "Merit":
        """The QP's step is a descent direction for any weights in [|v|, penalty_weights].

        Low weights allow long steps, so each row's weight tracks its own multiplier.
        """
        weights = jnp.maximum(1.5 * jnp.abs(v), (self.weights + jnp.abs(v)) / 2)
        return self._replace(
            weights=jnp.where(model.is_hard, jnp.minimum(weights, penalty_weights), penalty_weights)
        )

    def reset(self) -> "Merit":
        return self._replace(weights=jnp.zeros_like(self.weights))

    def of(self, model: Model, cost: Array, rows: Array) -> Float[Array, ""]:
        return cost + self.weights @ model.violations(rows)

    def at(self, model: Model, x: Array) -> Float[Array, ""]:
        """Infinite where a function is not finite, so that the line search backtracks."""
        cost, rows = model.values(x)
        is_allowed = jnp.isfinite(cost + rows.sum())
        is_allowed &= model.hard_violation(rows) <= self.max_violation
        return jnp.where(is_allowed, self.of(model, cost, rows), jnp.inf)


class LineSearch(NamedTuple):
    """The Armijo condition for one step, with an allowance for rounding error."""

    model: Model
    merit: Merit
    start: Float[Array, ""]
    predicted: Float[Array, ""]  # the change over the whole step, to first order
    rounding: Float[Array, ""]

    @classmethod
    def of(
        cls,
        model: Model,
        merit: Merit,
        point: Point,
        local: QuadraticModel,
        step: Array,
        rows: Array,
    ) -> "LineSearch":
        """`rows` is c(x) + C step."""
        start = merit.of(model, local.cost, local.rows)
        predicted = merit.of(model, local.cost + local.gradient @ step, rows) - start
        terms = merit.weights @ absolute_products(local.derivatives, point.x, point.v).Cx
        rounding = jnp.finfo(start.dtype).eps * (10 * jnp.abs(start) + 4 * terms)
        return cls(model, merit, start, jnp.minimum(predicted, 0), rounding)

    @classmethod
    def for_finite_values(cls, model: Model, merit: Merit) -> "LineSearch":
        zero = jnp.zeros_like(merit.max_violation)
        return cls(model, merit, zero + jnp.finfo(zero.dtype).max, zero, zero)

    def accepts(self, value: Array, length: Array | float) -> Bool[Array, ""]:
        return value <= self.start + ARMIJO * length * self.predicted + self.rounding


def backtrack(search: LineSearch, x: Array, step: Array) -> tuple[Array, Array]:
    """The step length, which is zero if the search fails, and the merit there."""
    model = search.model

    def is_too_long(trial: tuple[Array, Array]) -> Bool[Array, ""]:
        length, value = trial
        return ~search.accepts(value, length) & (length > LEAST_LENGTH)

    def halve(trial: tuple[Array, Array]) -> tuple[Array, Array]:
        length = trial[0] / 2
        return length, search.merit.at(model, model.box.clip(x + length * step))

    untried = jnp.array(2, x.dtype), jnp.array(jnp.inf, x.dtype)
    length, value = lax.while_loop(is_too_long, halve, untried)
    is_found = search.accepts(value, length)
    return jnp.where(is_found, length, 0), jnp.where(is_found, value, search.start)
