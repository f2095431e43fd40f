"""The linearised optimality conditions, which the exact and the smoothed derivative share.

Each limit is a spring on its t, which is a variable or a row of Cx:

    d(multiplier) - force = stiffness * (dt - shift).

An active limit is rigid, an inactive one slack, and a barrier lies between. With stationarity,
that is the KKT system with the stiffness of the bounds as a, and that of the rows as 1 / d.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from unrolled_qp.kkt import least_norm
from unrolled_qp.kkt.system import Factor, Pair
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.standard import FAR


class Push(NamedTuple):
    """What a change of the limits and penalties does to the springs."""

    bound_shift: Float[Array, " n"]
    row_shift: Float[Array, " m"]
    row_force: Float[Array, " m"]


def response(
    problem: Problem,
    change: Problem,
    at: Pair,
    push: Push,
    factor: Factor,
    is_stale: Array | None = None,
) -> Pair:
    """How far x moves beyond the bounds' shifts, and v beyond the rows' forces."""

    def conditions(problem: Problem, x: Array, v: Array) -> Pair:
        Px, Ctv, Cx = problem.kkt.multiply(x, v)
        return Px + problem.q + Ctv, Cx

    tangents = change, push.bound_shift, push.row_force
    _, (slope, drift) = jax.jvp(conditions, (problem, *at), tangents)
    rhs = jnp.where(factor.a < FAR, -slope, 0), jnp.where(factor.d < FAR, push.row_shift - drift, 0)
    return least_norm.solve(factor, rhs, is_stale)
