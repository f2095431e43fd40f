"""The dense back end: v is eliminated, and lineax factors what is left by Cholesky."""

from typing import Any, Self

import jax.numpy as jnp
import lineax
from jax import lax
from jaxtyping import Array, Float

from unrolled_qp.kkt.system import KKT, Pair
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.standard import Products

_CHOLESKY = lineax.Cholesky()


def dot(left: Array, right: Array) -> Array:
    # Accelerators would otherwise round float32 operands to fewer bits.
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


class DenseKKT(KKT):
    P: Float[Array, "n n"]
    C: Float[Array, "m n"]

    @classmethod
    def build(cls, P: SparseMatrix, C: SparseMatrix) -> Self:
        return cls(P.todense(), C.todense())

    def multiply(self, x: Array, v: Array) -> Products:
        return Products(dot(self.P, x), dot(v, self.C), dot(self.C, x))

    def largest_terms(self, x: Array, v: Array) -> Products:
        terms = (self.P * x[None, :], self.C.T * v[None, :], self.C * x[None, :])
        return Products(*(jnp.abs(term).max(axis=1, initial=0) for term in terms))

    def scaled(self, x: Array, v: Array) -> Self:
        return type(self)(self.P * jnp.outer(x, x), self.C * jnp.outer(v, x))

    def decompose(self, a: Array, d: Array) -> tuple[Any, Array]:
        reduced = self.P + dot(self.C.T, self.C / d[:, None])
        # Cholesky cannot repair a pivot, so the diagonal gets what rounding may take from it.
        rounding = 4 * jnp.finfo(a.dtype).eps * jnp.diag(reduced)
        operator = lineax.MatrixLinearOperator(
            reduced + jnp.diag(a + rounding), lineax.positive_semidefinite_tag
        )
        state = _CHOLESKY.init(operator, options={})
        return (state, d), ~jnp.isfinite(state[0]).all()

    def substitute(self, factors: Any, rhs: Pair) -> Pair:
        (state, d), (r1, r2) = factors, rhs
        x, _, _ = _CHOLESKY.compute(state, r1 + dot(r2 / d, self.C), options={})
        return x, (dot(self.C, x) - r2) / d
