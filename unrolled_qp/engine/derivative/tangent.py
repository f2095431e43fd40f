"""The linearised optimality conditions, which the exact and the smoothed derivative share.

Each constraint bounds some t, which is a variable or a row of Cx. Its multiplier changes by

    d(multiplier) = gain * (dt - d(bound)) + multiplier_shift.

The gain is infinite if the constraint is active, zero if it is inactive, and in between under a
barrier. With stationarity, that is the KKT system with the bounds' gains as a and the rows' as 1/d.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from unrolled_qp.definitions.constants import FAR
from unrolled_qp.kkt import least_norm
from unrolled_qp.kkt.system import Factor, Pair
from unrolled_qp.methods.base import Problem


class Perturbation(NamedTuple):
    """How the data's change moves the variables' bounds, the rows' bounds and their multipliers."""

    bound_shift: Float[Array, " n"]
    row_shift: Float[Array, " m"]
    multiplier_shift: Float[Array, " m"]


def response(
    problem: Problem,
    change: Problem,
    at: Pair,
    moved: Perturbation,
    factor: Factor,
    is_stale: Array | None = None,
) -> Pair:
    """How far x moves beyond the bounds' shifts, and v beyond the multipliers' shifts."""

    def conditions(problem: Problem, x: Array, v: Array) -> Pair:
        Px, Ctv, Cx = problem.kkt.multiply(x, v)
        return Px + problem.q + Ctv, Cx

    tangents = change, moved.bound_shift, moved.multiplier_shift
    _, (slope, drift) = jax.jvp(conditions, (problem, *at), tangents)
    rhs = (
        jnp.where(factor.a < FAR, -slope, 0),
        jnp.where(factor.d < FAR, moved.row_shift - drift, 0),
    )
    return least_norm.solve(factor, rhs, is_stale)
