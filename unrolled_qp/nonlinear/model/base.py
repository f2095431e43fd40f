"""What SQP needs to know of a nonlinear program, whatever its structure.

minimise  f(x) + penalty' violation(c(x))   over x in box,   where c = [g; h],  g <= 0,  h = 0
"""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.standard import FAR, Point, Products, Range

Substitution = Callable[[Array, Array], tuple[Float[Array, " n"], Float[Array, " m"]]]


class Derivatives(Protocol):
    """The Hessian H and the Jacobian C of the rows, as a pytree of their entries."""

    def multiply(self, x: Float[Array, " n"], v: Float[Array, " m"]) -> Products: ...

    def convexified(self, damping: Float[Array, ""]) -> Self: ...

    def for_qp(self) -> list[SparseMatrix]:
        """H, and the inequalities' and the equalities' part of C, as a `QP` takes them."""
        ...

    def factor(self, a: Float[Array, " n"], w: Float[Array, " m"]) -> Substitution:
        """Solves (H + diag(a)) x + C'v = r1 and v = w (Cx - r2). NaN unless that is a minimum."""
        ...


class Local(NamedTuple):
    """A program to second order around a point."""

    cost: Float[Array, ""]
    rows: Float[Array, " m"]
    gradient: Float[Array, " n"]
    derivatives: Derivatives


class Model(eqx.Module):
    box: Range
    penalty: Float[Array, " m"]  # FAR on a hard row
    inequalities: int = eqx.field(static=True)

    @abc.abstractmethod
    def values(self, x: Float[Array, " n"]) -> tuple[Float[Array, ""], Float[Array, " m"]]:
        """The cost and the rows."""

    @abc.abstractmethod
    def expand(self, x: Float[Array, " n"], v: Float[Array, " m"] | None) -> Local:
        """Without multipliers, the Hessian is that of the cost."""

    @property
    def is_equality(self) -> Bool[Array, " m"]:
        return jnp.arange(self.penalty.size) >= self.inequalities

    @property
    def is_hard(self) -> Bool[Array, " m"]:
        return self.penalty >= FAR

    def violations(self, rows: Float[Array, " m"]) -> Float[Array, " m"]:
        return jnp.where(self.is_equality, jnp.abs(rows), jnp.maximum(rows, 0))

    def hard_violation(self, rows: Float[Array, " m"]) -> Float[Array, ""]:
        return jnp.sum(self.violations(rows), where=self.is_hard)

    def prices(self, of_hard_rows: Float[Array, ""]) -> Float[Array, " m"]:
        return jnp.where(self.is_hard, of_hard_rows, self.penalty)

    def admissible(self, point: Point, prices: Float[Array, " m"]) -> Point:
        """The nearest point within the bounds whose multipliers have the right sign and size."""
        v = Range(jnp.where(self.is_equality, -prices, 0), prices).clip(point.v)
        return Point(self.box.clip(point.x), v, self.box.admissible(point.z_box))


def magnitudes(derivatives: Derivatives, x: Array, v: Array) -> Products:
    """The products with every term made positive."""
    return jax.tree.map(jnp.abs, derivatives).multiply(jnp.abs(x), jnp.abs(v))
