"""Differentiating a nonlinear program's solution, from its KKT conditions on the active set."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from unrolled_qp.nonlinear.model.base import Derivatives, Model, magnitudes
from unrolled_qp.nonlinear.sqp import newton
from unrolled_qp.problem.residuals import largest_magnitude
from unrolled_qp.problem.standard import Point

_REFINEMENTS = 12
_SHIFT = {"float64": 1e-9, "float32": 1e-5}  # lets a singular system be factored
# A limit with neither slack nor multiplier above this is weakly active.
_WEAK = {"float64": 1e-5, "float32": 1e-3}
# The largest relative error that a solve of a regular system may leave.
_ACCURATE = {"float64": 1e-6, "float32": 1e-2}


class Found(NamedTuple):
    point: Point
    is_solved: Bool[Array, ""]
    unit: Float[Array, ""]  # of the cost


def movable(model: Model, is_solved: Bool[Array, ""]) -> Model:
    """No derivative passes through an unsolved problem, so no NaN reaches another's."""
    return jax.tree.map(lambda leaf: jnp.where(is_solved, leaf, lax.stop_gradient(leaf)), model)


@jax.custom_jvp
def follow(model: Model, found: Found) -> Point:
    """The solution, as a differentiable function of the model."""
    return found.point


@follow.defjvp
def _follow_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    (model, found), (change, _) = primals, tangents
    point = follow(model, found)  # which has derivatives in turn, for those of higher order
    system = _System.at(lax.stop_gradient(model), found)
    is_usable = found.is_solved & jnp.isfinite(system.solve(_probe(found.point)).x).all()

    def conditions(model: Model) -> Point:
        settled = system.active.settle(point, model.penalty)
        (cost, rows), pull_back = jax.vjp(model.values, point.x)
        (slope,) = pull_back((jnp.ones_like(cost), settled.v))
        residual = system.active.residual(model, settled, rows, slope)
        return Point(residual.x, residual.v + point.v - settled.v, residual.z_box)

    # As one vector, since JAX cannot transpose a solve of which a part is constant.
    push, as_point = ravel_pytree(jax.jvp(conditions, (model,), (change,))[1])
    derivatives = model.expand(point.x, point.v).derivatives
    moved = lax.custom_linear_solve(
        lambda vector: ravel_pytree(system.active.multiply(derivatives, as_point(vector)))[0],
        jnp.where(is_usable, -push, 0),
        lambda _, vector: ravel_pytree(system.solve(as_point(vector)))[0],
        symmetric=True,
    )
    return point, as_point(jnp.where(is_usable, moved, 0))


def is_reliable(model: Model, found: Found) -> Bool[Array, ""]:
    """Whether no limit is weakly active, and the point is a strict minimum on the active set."""
    system, point = _System.at(model, found), found.point
    weak, sizes = _WEAK[point.x.dtype.name], system.sizes
    to_zero = jnp.where(model.is_equality, jnp.inf, point.v)
    to_kink = jnp.minimum(to_zero, model.penalty - jnp.abs(point.v)) * sizes.rows
    steepness = magnitudes(system.derivatives, jnp.ones_like(point.x), point.v).Cx
    rows = jnp.maximum(jnp.abs(system.rows), to_kink) > weak * steepness
    slack = jnp.minimum(point.x - model.box.lower, model.box.upper - point.x)
    bounds = model.box.is_fixed | (jnp.maximum(slack, abs(point.z_box) / sizes.curvature) > weak)

    probe = _probe(point)
    probe = Point(probe.x, probe.v / jnp.sqrt(sizes.rows), probe.z_box)
    recovered = system.solve(system.active.multiply(system.derivatives, probe))
    is_regular = largest_magnitude(recovered.x - probe.x) <= _ACCURATE[point.x.dtype.name]
    return found.is_solved & rows.all() & bounds.all() & is_regular


class _System(NamedTuple):
    rows: Float[Array, " m"]
    derivatives: Derivatives
    sizes: newton.Sizes
    active: newton.ActiveSet
    inverse: Callable[[Point], Point]

    @classmethod
    def at(cls, model: Model, found: Found) -> "_System":
        point = found.point
        _, rows, _, derivatives = model.expand(point.x, point.v)
        sizes = newton.Sizes.of(derivatives, point, found.unit)
        active = newton.ActiveSet.guess(model, point, rows, model.penalty, sizes)
        shift = _SHIFT[rows.dtype.name] * sizes.curvature
        return cls(rows, derivatives, sizes, active, active.inverse(derivatives, sizes, shift))

    def solve(self, r: Point) -> Point:
        def refine(_: Array, guess: Point) -> Point:
            left = jax.tree.map(jnp.subtract, r, self.active.multiply(self.derivatives, guess))
            return jax.tree.map(jnp.add, guess, self.inverse(left))

        return lax.fori_loop(0, _REFINEMENTS, refine, jax.tree.map(jnp.zeros_like, r))


def _probe(like: Point) -> Point:
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda leaf: rng.uniform(-1, 1, leaf.shape).astype(leaf.dtype), like)
