"""The back end that factors nothing: v is eliminated, and lineax solves by conjugate gradients."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import lineax
from jax import lax
from jaxtyping import Array, Float

from unrolled_qp.kkt.dense import DenseKKT
from unrolled_qp.kkt.sparse import SparseKKT
from unrolled_qp.kkt.system import KKT, Pair
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.standard import Products

_DENSE_FROM = 0.05  # the share of stored entries at which dense products are faster
# Relative to the right-hand side. The methods solve for changes, so the error dies with those.
_TOLERANCE = {"float64": 1e-12, "float32": 1e-5}
# lineax also waits for a tiny step, and at an exact solution that one is 0 / 0. In so large a unit
# every step is tiny, and the residual alone decides.
_UNIT_OF_X = {"float64": 2.0**100, "float32": 2.0**40}


class CGKKT(KKT):
    matrices: DenseKKT | SparseKKT  # for their products alone
    diagonal_of_P: Float[Array, " n"]

    @classmethod
    def build(cls, P: SparseMatrix, C: SparseMatrix) -> Self:
        m, n = C.pattern.shape
        is_dense = P.values.size + C.values.size >= _DENSE_FROM * n * (n + m)
        return cls((DenseKKT if is_dense else SparseKKT).build(P, C), P.diagonal())

    def multiply(self, x: Array, v: Array) -> Products:
        return self.matrices.multiply(x, v)

    def largest_terms(self, x: Array, v: Array) -> Products:
        return self.matrices.largest_terms(x, v)

    def scaled(self, x: Array, v: Array) -> Self:
        return type(self)(self.matrices.scaled(x, v), self.diagonal_of_P * x**2)

    def decompose(self, a: Array, d: Array) -> tuple[Any, Array]:
        """Jacobi's scaling of `P + diag(a) + C' diag(1/d) C`."""
        squares = jax.tree.map(jnp.square, self.matrices)
        diagonal = self.diagonal_of_P + a + squares.multiply(a, 1 / d).Ctv
        return (a, d, lax.rsqrt(diagonal)), ~jnp.all(diagonal > 0)

    def substitute(self, factors: Any, rhs: Pair) -> Pair:
        (a, d, scale), (r1, r2) = factors, rhs
        unit = _UNIT_OF_X[a.dtype.name] * scale

        def reduced(scaled: Array) -> Array:
            x = unit * scaled
            Px, _, Cx = self.multiply(x, r2)
            return scale * (Px + a * x + self.multiply(x, Cx / d).Ctv)

        right = scale * (r1 + self.multiply(r1, r2 / d).Ctv)
        size = jnp.abs(right).max() + jnp.finfo(a.dtype).tiny
        kind = jax.ShapeDtypeStruct(a.shape, a.dtype)
        operator = lineax.FunctionLinearOperator(reduced, kind, lineax.positive_semidefinite_tag)
        solver = lineax.CG(rtol=0.0, atol=_TOLERANCE[a.dtype.name], stabilise_every=None)
        scaled, _, _ = solver.compute(solver.init(operator, {}), right / size, {})
        x = size * (unit * scaled)
        return x, (self.multiply(x, r2).Cx - r2) / d
