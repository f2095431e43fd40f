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
    rz: Float[Array, ""]  # r'z, for the last residual r and its preconditioned z
    is_definite: Bool[Array, ""]  # false once a direction had no positive curvature
    iterations: Int32[Array, ""]


def conjugate_gradients(
    multiply: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector],
    rhs: Vector,
    is_too_large: Callable[[Vector], Array],
    max_iterations: int,
) -> Outcome:
    """Starts from zero, and iterates while the residual `is_too_large`."""

    def is_running(last: Outcome) -> Array:
        return is_too_large(last.residual) & last.is_definite & (last.iterations < max_iterations)

    def iterate(last: Outcome) -> Outcome:
        z = precondition(last.residual)
        rz = jnp.sum(last.residual * z)
        direction = z + rz / last.rz * last.direction
        Ap = multiply(direction)
        curvature = jnp.sum(direction * Ap)
        length = jnp.where(curvature > 0, rz / curvature, 0)
        x, residual = last.x + length * direction, last.residual - length * Ap
        return Outcome(x, residual, direction, rz, curvature > 0, last.iterations + 1)

    zero, one = jnp.zeros_like(rhs), jnp.ones((), rhs.dtype)
    start = Outcome(zero, rhs, zero, one, jnp.array(True), jnp.int32(0))
    return lax.while_loop(is_running, iterate, start)
