"""What a solve returns."""

import enum

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int32


class Status(enum.IntEnum):
    """The outcome of a solve, decided from the data. The values never change.

    Attributes:
        SOLVED: The residuals and the duality gap are within the tolerances.
        RELAXED: The l1 problem of the given `penalty` is solved, and some row is violated.
        INFEASIBLE: The certificate proves that the hard rows conflict. `x` violates them least.
        UNBOUNDED: `x` is feasible, and the cost falls without end along the certificate's ray.
        MAX_ITER: No claim: the steps ran out. `x` is the best finite iterate.
        NUMERICAL_ERROR: No claim: every attempt stalled. `x` is the best finite iterate.
        INVALID: The data is bad, and could not raise an error: under `jit`, or in a batch.
    """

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

    Attributes:
        y: The multipliers of the rows of A.
        z: Those of the rows of G.
        z_box: Those of the bounds.
        ray: The direction of descent.
    """

    y: Float[Array, "*batch p"]
    z: Float[Array, "*batch m"]
    z_box: Float[Array, "*batch n"]
    ray: Float[Array, "*batch n"]


class Solution(eqx.Module):
    """A point and its multipliers, with `Px + q + A'y + G'z + z_box = 0` at the optimum.

    Attributes:
        x: The variables, which keep to `lb` and `ub`.
        y: The multipliers of the rows of A.
        z: Those of the rows of G: positive at an upper side, and negative at a lower one.
        z_box: Those of the bounds, with the same signs.
        status: A value of `Status`.
        objective: The cost with its offset, and without any penalty.
        violation: The summed violation of all rows.
        iterations: The steps taken, those of the fallback included.
        used_fallback: Whether the fallback took any of them.
        reliable_gradient: False at a kink, where the solution is not unique, and where there is
            none.
        certificate: The proof of `INFEASIBLE` or `UNBOUNDED`.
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
