"""The matrix-free back end. It eliminates v = (Cx - r2) / d, and conjugate gradients solve

    (P + diag(a) + C' diag(1/d) C) x = r1 + C' (r2 / d)

Every method solves for a step, with its residuals on the right. So starting from zero is a warm
start, and a relative tolerance tightens as those residuals fall.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from unrolled_qp.kkt.cg.iteration import conjugate_gradients
from unrolled_qp.kkt.cg.matrices import BorderedMatrices
from unrolled_qp.kkt.cg.preconditioner import Preconditioner
from unrolled_qp.kkt.system import KKT, Pair
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.standard import Products

# Relative to the right-hand side.
_EXACT_TOLERANCE, _INEXACT_TOLERANCE = {"float64": 1e-12, "float32": 1e-6}, 1e-2
_MAX_ITERATIONS, _MAX_INEXACT_ITERATIONS = 10_000, 1000
_MAX_ROW_WEIGHT = 1e3  # caps 1 / d, and so the condition number
_SMALL_SIZE = 300  # up to this many variables, even an ill-conditioned system converges quickly


class CGKKT(KKT):
    matrices: BorderedMatrices
    is_inexact: bool = eqx.field(static=True, default=False)

    @classmethod
    def build(cls, P: SparseMatrix, C: SparseMatrix) -> Self:
        return cls(BorderedMatrices.build(P, C))

    def multiply(self, x: Array, v: Array) -> Products:
        return self.matrices.multiply(x, v)

    def largest_terms(self, x: Array, v: Array) -> Products:
        return self.matrices.largest_terms(x, v)

    def scaled(self, x: Array, v: Array) -> Self:
        return dataclasses.replace(self, matrices=self.matrices.scaled(x, v))

    def inexact(self) -> Self:
        return dataclasses.replace(self, is_inexact=self.matrices.pattern.shape[1] > _SMALL_SIZE)

    def capped_penalty(self, most: Array) -> Array:
        if self.matrices.pattern.shape[1] <= _SMALL_SIZE:
            return most
        is_exact = self.matrices.border.rest_counts <= 1  # in the preconditioner
        return jnp.where(is_exact, most, jnp.minimum(most, _MAX_ROW_WEIGHT))

    def decompose(self, a: Array, d: Array) -> tuple[Any, Array]:
        preconditioner = Preconditioner.of(self.matrices, a, d)
        return (a, d, preconditioner), ~preconditioner.is_definite

    def substitute(self, factors: Any, rhs: Pair) -> Pair:
        (a, d, preconditioner), (r1, r2) = factors, rhs
        # Scale the equations, or one with a huge diagonal would dominate the stopping test.
        of_x, of_v = (lax.rsqrt(jnp.maximum(diagonal, 1)) for diagonal in (a, d))
        size = jnp.abs(jnp.append(of_x * r1, of_v * r2)).max() + jnp.finfo(a.dtype).tiny
        tolerance, most = _EXACT_TOLERANCE[a.dtype.name], min(50 + 10 * a.size, _MAX_ITERATIONS)
        if self.is_inexact:
            tolerance, most = _INEXACT_TOLERANCE, min(most, _MAX_INEXACT_ITERATIONS)

        def reduced(x: Array) -> Array:
            Px, _, Cx = self.multiply(x, r2)
            return Px + a * x + self.multiply(x, Cx / d).Ctv

        found = conjugate_gradients(
            reduced,
            lambda r: preconditioner.solve(self.matrices.border, r),
            (r1 + self.multiply(r1, r2 / d).Ctv) / size,
            lambda r: jnp.abs(of_x * r).max() > tolerance,
            most,
        )
        x = size * found.x
        return x, (self.multiply(x, r2).Cx - r2) / d

    def is_definite(self, a: Array) -> Array:
        """With no factor to inspect, the test is that CG converges from a random right-hand side.

        Until a direction of negative curvature appears, the residual cannot shrink along an
        eigenvector whose eigenvalue is negative.
        """
        none = jnp.zeros(0, a.dtype)
        found = conjugate_gradients(
            lambda x: self.multiply(x, none).Px + a * x,
            lambda r: r,
            jax.random.normal(jax.random.key(0), a.shape, a.dtype),
            lambda r: jnp.abs(r).max() > 1e-6,
            _MAX_ITERATIONS,
        )
        return found.is_definite
