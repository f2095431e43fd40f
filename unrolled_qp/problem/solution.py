"""What a solve returns."""

import enum

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int32


class Status(enum.IntEnum):
    """The outcome of a solve, decided from the data. The values never change."""

    SOLVED = 1
    RELAXED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    MAX_ITER = 5
    NUMERICAL_ERROR = 6
    INVALID = 7


class Certificate(eqx.Module):
    """The proof of a status. Its largest entry is about one, and what is not used is zero.

    `INFEASIBLE`: `A'y + G'z + z_box = 0`, yet the multipliers times the limits at which they
    push sum to less than zero. `UNBOUNDED`: `P @ ray = 0`, and the cost falls without end along
    `x + t * ray`, which no hard limit stops.
    """

    y: Float[Array, "*batch p"]
    z: Float[Array, "*batch m"]
    z_box: Float[Array, "*batch n"]
    ray: Float[Array, "*batch n"]


class Solution(eqx.Module):
    """A point and its multipliers, with `Px + q + A'y + G'z + z_box = 0` at the optimum.

    `z` and `z_box` are positive at an upper side and negative at a lower one. `objective` leaves
    out any penalty; `violation` is the summed violation of all rows. `reliable_gradient` is false
    at a kink, where the solution is not unique, and where there is none.
    """

    x: Float[Array, "*batch n"]
    y: Float[Array, "*batch p"]
    z: Float[Array, "*batch m"]
    z_box: Float[Array, "*batch n"]
    status: Int32[Array, " *batch"]
    objective: Float[Array, " *batch"]
    violation: Float[Array, " *batch"]
    iterations: Int32[Array, " *batch"]
    used_fallback: Bool[Array, " *batch"]
    reliable_gradient: Bool[Array, " *batch"]
    certificate: Certificate

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)
