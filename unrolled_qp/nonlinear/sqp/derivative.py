"""Implicit differentiation of a nonlinear program's solution.

With F(point, model) = 0 the KKT conditions on the active set, and K their Jacobian in the point,

    K d_point = -(dF / d_model) d_model
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import (
    KKT_ACCURACY,
    KKT_REFINEMENTS,
    KKT_SHIFT,
    WEAKLY_ACTIVE_ROW,
)
from unrolled_qp.nonlinear.model.base import Derivatives, Model, absolute_products
from unrolled_qp.nonlinear.sqp import newton
from unrolled_qp.problem.residuals import largest_magnitude
from unrolled_qp.problem.standard import Point


class Result(NamedTuple):
    point: Point
    is_solved: Bool[Array, ""]
    cost_scale: Float[Array, ""]


def stop_gradient_if_unsolved(model: Model, is_solved: Bool[Array, ""]) -> Model:
    """Keeps an unsolved problem's NaN out of the derivatives that a batch shares."""
    return jax.tree.map(lambda leaf: jnp.where(is_solved, leaf, lax.stop_gradient(leaf)), model)


@jax.custom_jvp
def implicit_solution(model: Model, result: Result) -> Point:
    """The solution, as a differentiable function of the model."""
    return result.point


@implicit_solution.defjvp
def _implicit_solution_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    (model, result), (change, _) = primals, tangents
    point = implicit_solution(model, result)  # recursive, for higher derivatives
    system = _System.at(lax.stop_gradient(model), result)
    is_usable = result.is_solved & jnp.isfinite(system.solve(_probe(result.point)).x).all()

    def kkt_residual(model: Model) -> Point:
        fixed = system.active.fix_multipliers(point, model.penalty)
        (cost, rows), vjp = jax.vjp(model.values, point.x)
        (gradient,) = vjp((jnp.ones_like(cost), fixed.v))
        residual = system.active.residual(model, fixed, rows, gradient)
        return Point(residual.x, residual.v + point.v - fixed.v, residual.z_box)

    # Flattened, since JAX cannot transpose a solve in which some leaves are constant.
    d_residual, as_point = ravel_pytree(jax.jvp(kkt_residual, (model,), (change,))[1])
    derivatives = model.expand(point.x, point.v).derivatives
    d_point = lax.custom_linear_solve(
        lambda vector: ravel_pytree(system.active.multiply(derivatives, as_point(vector)))[0],
        jnp.where(is_usable, -d_residual, 0),
        lambda _, vector: ravel_pytree(system.solve(as_point(vector)))[0],
        symmetric=True,
    )
    return point, as_point(jnp.where(is_usable, d_point, 0))


@jax.custom_jvp
def measures(model: Model, x: Array, is_solved: Array, known: Any) -> tuple[Array, Array]:
    """The objective and the violation, which are `known`, as differentiable functions."""
    return known


@measures.defjvp
def _measures_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    def evaluate(model: Model, x: Array) -> tuple[Array, Array]:
        cost, rows = model.values(x)
        return cost, model.violations(rows).sum()

    changes = jax.jvp(evaluate, primals[:2], tangents[:2])[1]
    return measures(*primals), tuple(jnp.where(primals[2], change, 0) for change in changes)


def is_reliable(model: Model, result: Result) -> Bool[Array, ""]:
    """Whether the point is a strict minimum on its active set, with nothing weakly active."""
    system, point = _System.at(model, result), result.point
    weak, scales = WEAKLY_ACTIVE_ROW.of(point.x.dtype), system.scales
    to_zero = jnp.where(model.is_equality, jnp.inf, point.v)
    to_breakpoint = jnp.minimum(to_zero, model.penalty - jnp.abs(point.v)) * scales.rows
    row_norms = absolute_products(system.derivatives, jnp.ones_like(point.x), point.v).Cx
    rows = jnp.maximum(jnp.abs(system.rows), to_breakpoint) > weak * row_norms
    slack = jnp.minimum(point.x - model.box.lower, model.box.upper - point.x)
    bounds = model.box.is_fixed | (jnp.maximum(slack, abs(point.z_box) / scales.curvature) > weak)

    probe = _probe(point)
    probe = Point(probe.x, probe.v / jnp.sqrt(scales.rows), probe.z_box)
    recovered = system.solve(system.active.multiply(system.derivatives, probe))
    is_regular = largest_magnitude(recovered.x - probe.x) <= KKT_ACCURACY.of(point.x.dtype)
    return result.is_solved & rows.all() & bounds.all() & is_regular


class _System(NamedTuple):
    rows: Float[Array, " m"]
    derivatives: Derivatives
    scales: newton.Scales
    active: newton.ActiveSet
    inverse: Callable[[Point], Point]

    @classmethod
    def at(cls, model: Model, result: Result) -> "_System":
        point = result.point
        _, rows, _, derivatives = model.expand(point.x, point.v)
        scales = newton.Scales.of(derivatives, point, result.cost_scale)
        active = newton.ActiveSet.guess(model, point, rows, model.penalty, scales)
        shift = KKT_SHIFT.of(rows.dtype) * scales.curvature
        return cls(rows, derivatives, scales, active, active.inverse(derivatives, scales, shift))

    def solve(self, r: Point) -> Point:
        def refine(_: Array, guess: Point) -> Point:
            residual = jax.tree.map(jnp.subtract, r, self.active.multiply(self.derivatives, guess))
            return jax.tree.map(jnp.add, guess, self.inverse(residual))

        return lax.fori_loop(0, KKT_REFINEMENTS, refine, jax.tree.map(jnp.zeros_like, r))


def _probe(like: Point) -> Point:
    x, v = np.split(newton.noise(like.x.size + like.v.size, like.x.dtype), [like.x.size])
    return Point(*map(jnp.asarray, (x, v, x)))
