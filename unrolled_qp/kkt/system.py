"""The interface of the back ends, and the one place where a solve is differentiated.

[ P + diag(a)      C'     ] [x]   [r1]
[     C        -diag(d)   ] [v] = [r2]        a > 0,  d > 0
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import (
    CURVATURE_MARGIN,
    ELIMINATION_ROUNDING,
    LARGEST_ROW_REGULARISATION,
    REFINEMENT_PROGRESS,
    REFINEMENT_STEPS,
    REFINEMENT_TOLERANCE,
    STATIC_REGULARISATION,
)
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.standard import Products, split

Pair = tuple[Float[Array, " n"], Float[Array, " m"]]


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

    def inexact(self) -> Self:
        """For steps that nobody differentiates, and which correct each other's errors."""
        return self

    def capped_penalty(self, most: Float[Array, " m"]) -> Float[Array, " m"]:
        """`most`, capped for each row at the greatest 1 / d with which solves stay quick."""
        return most

    def is_definite(self, a: Float[Array, " n"]) -> Bool[Array, ""]:
        """Whether `P + diag(a)` is positive definite, for a system without rows."""
        return ~self.factor(a, jnp.zeros(0, a.dtype)).bad_pivot

    def factor(self, a: Float[Array, " n"], d: Float[Array, " m"]) -> "Factor":
        """With static regularisation, which is large enough that one substitution is accurate."""
        least = STATIC_REGULARISATION.of(a.dtype)
        return self._factor(a, d, least, 1 / self.capped_penalty(jnp.full_like(d, 1 / least)))

    def factor_data_dependent(
        self, a: Float[Array, " n"], d: Float[Array, " m"], least_a: Float[Array, " n"] | float = 0
    ) -> "Factor":
        """With data-dependent regularisation, for tiny a and d. Its solves need refinement.

        Eliminating row i adds C_ij^2 / d_i to variable j's diagonal, and rounding then erases
        what stood there unless d_i is above eps C_ij^2 / (a_j + P_jj). Each d_i is raised to that.
        """
        system, own, least = lax.stop_gradient((self, a, least_a))
        rounding = ELIMINATION_ROUNDING * float(jnp.finfo(a.dtype).eps)
        no_rows = jnp.zeros_like(d)
        curvature = system.largest_terms(jnp.ones_like(a), no_rows).Px
        a_min = jnp.maximum(own + CURVATURE_MARGIN * rounding * curvature, least)
        reach = system.largest_terms(lax.rsqrt(a_min + curvature), no_rows).Cx
        d_min = jnp.minimum(rounding * reach**2, LARGEST_ROW_REGULARISATION.of(a.dtype))
        return self._factor(a, d, a_min, d_min)

    def _factor(self, a: Array, d: Array, a_min: Any, d_min: Any) -> "Factor":
        regularised = jnp.maximum(a, a_min), jnp.maximum(d, d_min)
        system, diagonals = lax.stop_gradient((self, regularised))
        return Factor(self, a, d, *system.decompose(*diagonals))


class _Refinement(NamedTuple):
    solution: Pair
    residual: Pair
    error: Array
    rounds_left: Array


class Factor(eqx.Module):
    """A factored system. Its solves are differentiated implicitly: by one more solve."""

    kkt: KKT
    a: Float[Array, " n"]
    d: Float[Array, " m"]
    factors: Any
    bad_pivot: Bool[Array, ""]

    def solve(self, r1: Float[Array, " n"], r2: Float[Array, " m"]) -> Pair:
        """The solution (x, v) from one substitution."""
        return self.implicitly(lambda rhs: (self.substitute(rhs), ()), (r1, r2))[0]

    def solve_refined(self, r1: Array, r2: Array) -> tuple[Pair, Float[Array, ""]]:
        """The solution refined against the true matrix, and the relative residual that is left."""
        return self.implicitly(self.refine, (r1, r2))

    def implicitly(self, solve: Callable[[Pair], tuple[Pair, Any]], rhs: Pair) -> tuple[Pair, Any]:
        """`solve(rhs)`, whose first result gets the derivative of the system's solution."""

        def solve_joined(apply: Any, rhs: Array) -> tuple[Array, Any]:
            solution, extra = solve(self._split(rhs))
            return jnp.concatenate(solution), extra

        # One vector, because JAX's derivative rule fails on a pair of which one half is constant.
        solution, extra = lax.custom_linear_solve(
            lambda unknowns: jnp.concatenate(self.apply(self._split(unknowns))),
            jnp.concatenate(rhs),
            solve_joined,
            symmetric=True,
            has_aux=True,
        )
        return self._split(solution), extra

    def substitute(self, rhs: Pair) -> Pair:
        """Like `solve`, but with no derivative."""
        return self.kkt.substitute(self.factors, rhs)

    def apply(self, unknowns: Pair) -> Pair:
        """The product with the true matrix, whose a and d are not regularised."""
        x, v = unknowns
        Px, Ctv, Cx = self.kkt.multiply(x, v)
        return Px + self.a * x + Ctv, Cx - self.d * v

    def refine(self, rhs: Pair, rounds: int = REFINEMENT_STEPS) -> tuple[Pair, Array]:
        """Like `solve_refined`, but with no derivative."""

        def size(residual: Pair) -> Array:
            # An equation with a huge diagonal would otherwise drown the others.
            weights = (lax.rsqrt(jnp.maximum(diagonal, 1)) for diagonal in (self.a, self.d))
            return jnp.maximum(
                *(jnp.abs(w * r).max(initial=0) for w, r in zip(weights, residual, strict=True))
            )

        dtype = self.a.dtype
        whole, enough = size(rhs) + jnp.finfo(dtype).tiny, REFINEMENT_TOLERANCE.of(dtype)

        def improve(last: _Refinement) -> _Refinement:
            solution = jax.tree.map(jnp.add, last.solution, self.substitute(last.residual))
            residual = jax.tree.map(jnp.subtract, rhs, self.apply(solution))
            error = size(residual) / whole
            goes_on = (error > enough) & (error < REFINEMENT_PROGRESS * last.error)
            return _Refinement(
                select(error >= last.error, last.solution, solution),
                residual,
                jnp.minimum(error, last.error),
                jnp.where(goes_on, last.rounds_left - 1, 0),
            )

        zero, unknown = jax.tree.map(jnp.zeros_like, rhs), jnp.asarray(jnp.inf, dtype)
        start = _Refinement(zero, rhs, unknown, jnp.int32(rounds))
        best = lax.while_loop(lambda last: last.rounds_left > 0, improve, start)
        return best.solution, best.error

    def _split(self, vector: Float[Array, " n+m"]) -> Pair:
        return split(vector, self.a.size)
