"""The interface of the back ends, and the one place where a solve is differentiated.

[ P + diag(a)      C'     ] [x]   [r1]
[     C        -diag(d)   ] [v] = [r2]        a > 0,  d > 0
"""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.standard import Products

Pair = tuple[Float[Array, " n"], Float[Array, " m"]]


class Safeguards(NamedTuple):
    """What keeps a factorisation without pivoting stable, on an equilibrated system."""

    floor: float  # the least a and d in the factor
    tiny_pivot: float  # a pivot below this, counted in its expected sign, is repaired
    repaired_pivot: float  # the least magnitude that it is then given


def safeguards(dtype: Any) -> Safeguards:
    return Safeguards(1e-8, 1e-13, 1e-7) if dtype == jnp.float64 else Safeguards(1e-4, 1e-7, 1e-3)


class KKT(eqx.Module):
    """P and C of one problem. A back end says how to multiply, decompose and substitute."""

    @classmethod
    @abc.abstractmethod
    def build(cls, P: SparseMatrix, C: SparseMatrix) -> Self:
        """From a symmetric P and any C."""

    @abc.abstractmethod
    def multiply(self, x: Float[Array, " n"], v: Float[Array, " m"]) -> Products: ...

    @abc.abstractmethod
    def largest_terms(self, x: Float[Array, " n"], v: Float[Array, " m"]) -> Products: ...

    @abc.abstractmethod
    def scaled(self, x: Float[Array, " n"], v: Float[Array, " m"]) -> Self: ...

    @abc.abstractmethod
    def decompose(self, a: Float[Array, " n"], d: Float[Array, " m"]) -> tuple[Any, Array]:
        """The factors, and whether a pivot was wrong or tiny. Never differentiated."""

    @abc.abstractmethod
    def substitute(self, factors: Any, rhs: Pair) -> Pair:
        """Solves with what `decompose` gave. Never differentiated."""

    def factor(self, a: Float[Array, " n"], d: Float[Array, " m"]) -> "Factor":
        floor = safeguards(a.dtype).floor
        system, *diagonals = lax.stop_gradient((self, a, d))
        return Factor(self, a, d, *system.decompose(*(jnp.maximum(k, floor) for k in diagonals)))


class Factor(eqx.Module):
    """A factored system, for any number of right-hand sides."""

    kkt: KKT
    a: Float[Array, " n"]
    d: Float[Array, " m"]
    factors: Any
    bad_pivot: Bool[Array, ""]

    def solve(self, r1: Float[Array, " n"], r2: Float[Array, " m"], refinements: int = 0) -> Pair:
        """The solution (x, v), differentiated implicitly: by one more solve with this factor.

        Each refinement costs a product and a substitution, and shrinks the error that the floor
        and rounding leave.
        """

        def substitute(rhs: Array) -> Array:
            return jnp.concatenate(self.kkt.substitute(self.factors, self._split(rhs)))

        def refined(apply: Any, rhs: Array) -> Array:
            solution = substitute(rhs)
            for _ in range(refinements):
                solution += substitute(rhs - apply(solution))
            return solution

        # One vector, because JAX's derivative rule fails on a pair of which one half is constant.
        rhs = jnp.concatenate([r1, r2])
        return self._split(lax.custom_linear_solve(self._apply, rhs, refined, symmetric=True))

    def _apply(self, unknowns: Float[Array, " n+m"]) -> Float[Array, " n+m"]:
        """The product with the true matrix, whose a and d have no floor."""
        x, v = self._split(unknowns)
        Px, Ctv, Cx = self.kkt.multiply(x, v)
        return jnp.concatenate([Px + self.a * x + Ctv, Cx - self.d * v])

    def _split(self, vector: Float[Array, " n+m"]) -> Pair:
        return vector[: self.a.size], vector[self.a.size :]
