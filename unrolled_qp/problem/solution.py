"""What a solve returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.definitions.statuses import Status as Status
from unrolled_qp.problem.tracing import is_traced


class Start(NamedTuple):
    """A guess of a solution, to give as `warm_start`. Multipliers that are left out are zero.

    Attributes:
        x: The variables. With None it guesses only the active set, by the multipliers' signs.
        y: The multipliers of the rows of A.
        z: Those of the rows of G: positive at an upper side, and negative at a lower one.
        z_box: Those of the bounds, with the same signs.
    """

    x: Any
    y: Any = None
    z: Any = None
    z_box: Any = None

    @classmethod
    def of(cls, solution: Any) -> "Start":
        """The point of any kind of solution."""
        return cls(solution.x, solution.y, solution.z, solution.z_box)


class Certificate(eqx.Module):
    """The proof of a status. Its largest entry is about one, and what is not used is zero.

    `INFEASIBLE`: `A'y + G'z + z_box = 0`, yet the sum of each multiplier times the bound on
    its side is negative. `UNBOUNDED`: `P @ ray = 0`, and the cost falls without end along
    `x + t * ray`, which no hard constraint stops.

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

    def replace(self, **changes: Any) -> "Solution":
        """A copy with some fields changed, as for a warm start. The others stay as they are."""
        names = [field.name for field in dataclasses.fields(self)]
        if unknown := [name for name in changes if name not in names]:
            raise TypeError(f"A Solution has no field {unknown[0]!r}. It has {', '.join(names)}.")
        lists: Any = {k: jnp.asarray(v) for k, v in changes.items() if isinstance(v, list | tuple)}
        return dataclasses.replace(self, **changes | lists)

    def __len__(self) -> int:
        if not np.shape(self.status):
            raise TypeError(
                "This Solution is that of one problem, not of a batch or a path. Read its fields "
                "by name, as in solution.x."
            )
        return len(self.status)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Solution":
        """Some problems of a batch, or steps of a path. A tuple indexes several such axes."""
        shape = (len(self), *self.status.shape[1:])
        parts = index if isinstance(index, tuple) else (index,)
        if not is_traced(parts):
            np.broadcast_to(0, shape)[parts]  # NumPy raises out of range, where JAX would clamp
        parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in parts)

        def picked(array: Any) -> Any:
            own = (slice(None),) * (array.ndim - len(shape))  # which an ellipsis must not reach
            return (jnp.asarray(array) if is_traced(parts) else array)[(*parts, *own)]

        return jax.tree.map(picked, self)

    def __iter__(self) -> Iterator["Solution"]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)
