"""The rows of C and then any bounds, as one list of limits."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.residuals import Iterate
from unrolled_qp.problem.standard import FAR, Range


def joined(problem: Problem, of_rows: Array, of_bounds: Array) -> Float[Array, " limits"]:
    return jnp.append(of_rows, of_bounds) if problem.has_bounds else of_rows


def limits_of(problem: Problem) -> Range:
    return jax.tree.map(lambda *sides: joined(problem, *sides), problem.rows, problem.box)


def values_of(problem: Problem, iterate: Iterate) -> Float[Array, " limits"]:
    return joined(problem, iterate.products.Cx, iterate.point.x)


def multipliers_of(problem: Problem, iterate: Iterate) -> Float[Array, " limits"]:
    return joined(problem, iterate.point.v, iterate.point.z_box)


def prices_of(problem: Problem) -> Float[Array, " limits"]:
    """What violating each limit costs: `FAR` if it is hard."""
    return joined(problem, problem.penalties, jnp.full_like(problem.q, FAR))
