"""The form in which methods see a problem: one block of rows C = [G; A], each with a range."""

from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import FAR


def split(vector: Array, at: int) -> tuple[Array, Array]:
    """`vector[:at]` and `vector[at:]`, for a vector that may be a concatenation.

    An empty slice of one breaks a pass of XLA, which then finds no handler for any custom call.
    """
    nothing = jnp.zeros(0, vector.dtype)
    return vector[:at] if at else nothing, vector[at:] if at < vector.size else nothing


class Products(NamedTuple):
    Px: Float[Array, " n"]
    Ctv: Float[Array, " n"]
    Cx: Float[Array, " m"]


class Matrices(Protocol):
    """P and C, as far as scaling and residuals need them. The KKT back ends provide this."""

    def multiply(self, x: Float[Array, " n"], v: Float[Array, " m"]) -> Products: ...

    def largest_terms(self, x: Float[Array, " n"], v: Float[Array, " m"]) -> Products:
        """Like `multiply`, with the largest magnitude among the terms in place of their sum."""
        ...

    def scaled(self, x: Float[Array, " n"], v: Float[Array, " m"]) -> Self:
        """The matrices diag(x) P diag(x) and diag(v) C diag(x)."""
        ...


Backend = TypeVar("Backend", bound=Matrices)


class Range(eqx.Module):
    """The bounds `lower` and `upper`, of magnitude 1e30 where there is none."""

    lower: Float[Array, " k"]
    upper: Float[Array, " k"]

    @property
    def is_fixed(self) -> Bool[Array, " k"]:
        return self.lower == self.upper

    @property
    def is_free(self) -> Bool[Array, " k"]:
        return (self.lower == -FAR) & (self.upper == FAR)

    @property
    def extent(self) -> Float[Array, " k"]:
        """The magnitude of the farther finite bound, or zero."""
        sides = jnp.abs(self.lower), jnp.abs(self.upper)
        return jnp.maximum(*(jnp.where(side < FAR, side, 0) for side in sides))

    @property
    def recession(self) -> "Range":
        """The directions in which a value can move for ever."""
        return Range(
            jnp.where(self.lower == -FAR, self.lower, 0),
            jnp.where(self.upper == FAR, self.upper, 0),
        )

    def without(self, is_dropped: Bool[Array, " k"]) -> "Range":
        return Range(
            jnp.where(is_dropped, -FAR, self.lower), jnp.where(is_dropped, FAR, self.upper)
        )

    def at(self, side: Array) -> Float[Array, " k"]:
        """The upper bound where `side` is positive, the lower where it is negative, else zero."""
        return jnp.where(side > 0, self.upper, jnp.where(side < 0, self.lower, 0))

    def clip(self, value: Float[Array, " k"]) -> Float[Array, " k"]:
        """The projection onto the bounds."""
        # Unlike jnp.clip, this gives a value at a bound the whole derivative of that bound.
        return jnp.where(
            value >= self.upper, self.upper, jnp.where(value <= self.lower, self.lower, value)
        )

    def support(self, multiplier: Float[Array, " k"]) -> Float[Array, " k"]:
        """Each multiplier times the bound on its side: the support function of the range."""
        return multiplier * jnp.where(multiplier > 0, self.upper, self.lower)

    def admissible(self, multiplier: Float[Array, " k"]) -> Float[Array, " k"]:
        """The multipliers, with zero for those whose side has no bound."""
        missing = jnp.where(multiplier > 0, self.upper == FAR, self.lower == -FAR)
        return jnp.where(missing, 0, multiplier)


class Point(eqx.Module):
    """The variables `x`, the multipliers `v` of the rows of C, and those of the bounds, `z_box`."""

    x: Float[Array, " n"]
    v: Float[Array, " m"]
    z_box: Float[Array, " n"]

    def without_multipliers(self) -> "Point":
        return Point(self.x, jnp.zeros_like(self.v), jnp.zeros_like(self.z_box))


class Scaling(eqx.Module):
    """The scaled problem has matrices `cost * D P D` and `E C D`, and variables `x / D`."""

    D: Float[Array, " n"]
    E: Float[Array, " m"]
    cost: Float[Array, ""]
    shrinkage: Float[Array, ""]  # the factor in D by which a large x was made smaller, or one
    is_void: Bool[Array, " m"]  # a row of zeros that meets its bounds, and is therefore dropped

    def apply(self, point: Point) -> Point:
        return Point(
            point.x / self.D, point.v * self.cost / self.E, point.z_box * self.cost * self.D
        )

    def undo(self, point: Point) -> Point:
        return Point(
            point.x * self.D, point.v * self.E / self.cost, point.z_box / (self.cost * self.D)
        )


class Problem(eqx.Module, Generic[Backend]):
    """Minimise x'Px/2 + q'x + penalty' distance(Cx, rows) over x in box, where C = [G; A].

    Attributes:
        kkt: The matrices, with `multiply(x, v)` and `factor(a, d).solve(r1, r2)`.
        q: The linear cost.
        rows: The bounds on Cx.
        box: The bounds on x.
    """

    kkt: Backend
    q: Float[Array, " n"]
    rows: Range
    box: Range
    penalty: Float[Array, " m"] | None  # FAR on a hard row; None if all are hard
    scaling: Scaling  # from the caller's problem to this one
    inequalities: int = eqx.field(static=True)  # how many rows come from G
    has_bounds: bool = eqx.field(static=True)

    @property
    def penalties(self) -> Float[Array, " m"]:
        return jnp.full_like(self.rows.lower, FAR) if self.penalty is None else self.penalty

    def within_penalty(self, v: Float[Array, " m"]) -> Float[Array, " m"]:
        """The rows' multipliers, clipped to the penalty weights of any soft rows."""
        return v if self.penalty is None else Range(-self.penalty, self.penalty).clip(v)

    def admissible(self, point: Point) -> Point:
        """The nearest point within the bounds whose multipliers have the right sign and size."""
        v = self.within_penalty(self.rows.admissible(point.v))
        return Point(self.box.clip(point.x), v, self.box.admissible(point.z_box))
