"""The interface through which SQP sees a nonlinear program, dense or in stages.

    minimise  f(x) + penalty' violation(c(x))   over x in box,   where c = [g; h],  g <= 0,  h = 0

A row is one entry of c. It is soft if it has a penalty weight, and hard otherwise.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import FAR
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.standard import Point, Products, Range

LinearSolve = Callable[[Array, Array], tuple[Float[Array, " n"], Float[Array, " m"]]]


class Derivatives(Protocol):
    """The Hessian H and the constraint Jacobian C, as a pytree of their entries."""

    def multiply(self, x: Float[Array, " n"], v: Float[Array, " m"]) -> Products: ...

    def convexified(self, damping: Float[Array, ""]) -> Self: ...

    def for_qp(self) -> list[SparseMatrix]:
        """H, and the inequalities' and the equalities' part of C, as a `QP` takes them."""
        ...

    def factor(self, a: Float[Array, " n"], w: Float[Array, " m"]) -> LinearSolve:
        """Factors the system (H + diag(a)) x + C'v = r1,  v = w (Cx - r2).

        Its solutions are NaN unless the reduced Hessian is positive definite.
        """
        ...


class QuadraticModel(NamedTuple):
    """The values and derivatives of a program at one point."""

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
        """f(x) and c(x)."""

    @abc.abstractmethod
    def expand(self, x: Float[Array, " n"], v: Float[Array, " m"] | None) -> QuadraticModel:
        """The Hessian is that of the Lagrangian, or Gauss-Newton's if `v` is None."""

    def at_rest(self) -> Point | None:
        """A second start, for when the first leads nowhere."""
        return None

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

    def penalty_weights(self, hard_weight: Float[Array, ""]) -> Float[Array, " m"]:
        return jnp.where(self.is_hard, hard_weight, self.penalty)

    def project(self, point: Point, weights: Float[Array, " m"]) -> Point:
        """Clips x to its bounds, and v to [0, weight], or [-weight, weight] on an equality."""
        v = Range(jnp.where(self.is_equality, -weights, 0), weights).clip(point.v)
        return Point(self.box.clip(point.x), v, self.box.admissible(point.z_box))


def absolute_products(derivatives: Derivatives, x: Array, v: Array) -> Products:
    """|H||x|, |C'||v| and |C||x|, which measure the size of the terms in each product."""
    return jax.tree.map(jnp.abs, derivatives).multiply(jnp.abs(x), jnp.abs(v))
