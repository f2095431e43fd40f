"""The rows of C and then any bounds, as one list of constraints."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from unrolled_qp.definitions.constants import FAR
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.residuals import Iterate
from unrolled_qp.problem.standard import Range


def joined(problem: Problem, of_rows: Array, of_bounds: Array) -> Float[Array, " constraints"]:
    return jnp.append(of_rows, of_bounds) if problem.has_bounds else of_rows


def constraint_bounds(problem: Problem) -> Range:
    return jax.tree.map(lambda *sides: joined(problem, *sides), problem.rows, problem.box)


def constraint_values(problem: Problem, iterate: Iterate) -> Float[Array, " constraints"]:
    return joined(problem, iterate.products.Cx, iterate.point.x)


def constraint_multipliers(problem: Problem, iterate: Iterate) -> Float[Array, " constraints"]:
    return joined(problem, iterate.point.v, iterate.point.z_box)


def penalty_weights(problem: Problem) -> Float[Array, " constraints"]:
    """What a unit of violation costs in each constraint: `FAR` if it is hard."""
    return joined(problem, problem.penalties, jnp.full_like(problem.q, FAR))
