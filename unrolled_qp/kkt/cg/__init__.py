"""The matrix-free back end: v is eliminated, and conjugate gradients solve for x.

Every method solves for the change from its last point, with its residuals on the right. So a start
from zero is a warm start, and a relative tolerance follows those residuals down.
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

_EXACT, _ROUGH = {"float64": 1e-12, "float32": 1e-6}, 1e-2  # relative to the right-hand side
_MOST_ITERATIONS, _MOST_ROUGH_ITERATIONS = 10_000, 1000
_STIFFEST = 1e3
_FEW = 300  # variables, with which even a stiff system is solved exactly in few iterations


class CGKKT(KKT):
    matrices: BorderedMatrices
    is_rough: bool = eqx.field(static=True, default=False)

    @classmethod
    def build(cls, P: SparseMatrix, C: SparseMatrix) -> Self:
        return cls(BorderedMatrices.build(P, C))

    def multiply(self, x: Array, v: Array) -> Products:
        return self.matrices.multiply(x, v)

    def largest_terms(self, x: Array, v: Array) -> Products:
        return self.matrices.largest_terms(x, v)

    def scaled(self, x: Array, v: Array) -> Self:
        return dataclasses.replace(self, matrices=self.matrices.scaled(x, v))

    def rough(self) -> Self:
        return dataclasses.replace(self, is_rough=self.matrices.pattern.shape[1] > _FEW)

    def stiffest(self, most: Array) -> Array:
        if self.matrices.pattern.shape[1] <= _FEW:
            return most
        is_exact = self.matrices.border.rest_counts <= 1  # in the preconditioner
        return jnp.where(is_exact, most, jnp.minimum(most, _STIFFEST))

    def decompose(self, a: Array, d: Array) -> tuple[Any, Array]:
        preconditioner = Preconditioner.of(self.matrices, a, d)
        return (a, d, preconditioner), ~preconditioner.is_sound

    def substitute(self, factors: Any, rhs: Pair) -> Pair:
        (a, d, preconditioner), (r1, r2) = factors, rhs
        # An equation with a huge diagonal would otherwise drown the others.
        of_x, of_v = (lax.rsqrt(jnp.maximum(diagonal, 1)) for diagonal in (a, d))
        size = jnp.abs(jnp.append(of_x * r1, of_v * r2)).max() + jnp.finfo(a.dtype).tiny
        tolerance, most = _EXACT[a.dtype.name], min(50 + 10 * a.size, _MOST_ITERATIONS)
        if self.is_rough:
            tolerance, most = _ROUGH, min(most, _MOST_ROUGH_ITERATIONS)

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
        """Convergence from a random right-hand side shows it, where no factor can be had.

        Until a direction of negative curvature appears, the residual cannot shrink along an
        eigenvector whose eigenvalue is negative.
        """
        none = jnp.zeros(0, a.dtype)
        found = conjugate_gradients(
            lambda x: self.multiply(x, none).Px + a * x,
            lambda r: r,
            jax.random.normal(jax.random.key(0), a.shape, a.dtype),
            lambda r: jnp.abs(r).max() > 1e-6,
            _MOST_ITERATIONS,
        )
        return found.is_definite
