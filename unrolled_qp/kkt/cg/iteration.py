"""Preconditioned conjugate gradients.

lineax's and JAX's cannot report negative curvature, nor stop on a weighted residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

Vector = Float[Array, " n"]


class Outcome(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    energy: Float[Array, ""]  # of the last residual, in the preconditioner's norm
    is_definite: Bool[Array, ""]  # false once a direction had no positive curvature
    iterations: Int32[Array, ""]


def conjugate_gradients(
    multiply: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector],
    rhs: Vector,
    is_too_large: Callable[[Vector], Array],
    most_iterations: int,
) -> Outcome:
    """From zero, for as long as the residual `is_too_large`."""

    def goes_on(last: Outcome) -> Array:
        return is_too_large(last.residual) & last.is_definite & (last.iterations < most_iterations)

    def iterate(last: Outcome) -> Outcome:
        descent = precondition(last.residual)
        energy = jnp.sum(last.residual * descent)
        direction = descent + energy / last.energy * last.direction
        image = multiply(direction)
        curvature = jnp.sum(direction * image)
        length = jnp.where(curvature > 0, energy / curvature, 0)
        x, residual = last.x + length * direction, last.residual - length * image
        return Outcome(x, residual, direction, energy, curvature > 0, last.iterations + 1)

    zero, one = jnp.zeros_like(rhs), jnp.ones((), rhs.dtype)
    start = Outcome(zero, rhs, zero, one, jnp.array(True), jnp.int32(0))
    return lax.while_loop(goes_on, iterate, start)
