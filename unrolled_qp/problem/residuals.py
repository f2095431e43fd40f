"""How far a point is from meeting the optimality conditions."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from unrolled_qp.problem.standard import Point, Problem, Products


class Iterate(eqx.Module):
    """A `point` with its matrix `products`, which the next step and the termination test share."""

    point: Point
    products: Products


def evaluate(problem: Problem, point: Point) -> Iterate:
    return Iterate(point, problem.kkt.multiply(point.x, point.v))


def primal_residual(problem: Problem, iterate: Iterate) -> Float[Array, " m"]:
    """How far each row lies above (positive) or below (negative) its range."""
    Cx = iterate.products.Cx
    return Cx - problem.rows.clip(Cx)


def dual_residual(problem: Problem, iterate: Iterate) -> Float[Array, " n"]:
    return iterate.products.Px + problem.q + iterate.products.Ctv + iterate.point.z_box


def slopes(problem: Problem, iterate: Iterate) -> Float[Array, " n"]:
    """The size of the cost's gradient."""
    return jnp.maximum(jnp.abs(iterate.products.Px), jnp.abs(problem.q))


def gap_terms(problem: Problem, iterate: Iterate) -> tuple[Array, Array, Array, Array]:
    """The vectors that sum to the duality gap: of x'Px, of q'x, of the rows and of the bounds."""
    point = iterate.point
    return (
        point.x * iterate.products.Px,
        point.x * problem.q,
        problem.rows.support(point.v),
        problem.box.support(point.z_box) if problem.has_bounds else point.z_box[:0],
    )


def largest_magnitude(residual: Float[Array, " k"]) -> Float[Array, ""]:
    """The infinity norm, which is zero for no entries."""
    return jnp.abs(residual).max(initial=0)


def mean_magnitude(residual: Float[Array, " k"]) -> Float[Array, ""]:
    """A norm that does not grow with the problem's size, and is zero for no entries."""
    return jnp.abs(residual).sum() / max(residual.size, 1)
