"""P and C for matrix-vector products, with C's dense rows and columns as dense arrays."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from unrolled_qp.kkt.cg.border import Border, border_of
from unrolled_qp.kkt.dense import DenseKKT, dot
from unrolled_qp.kkt.native import library
from unrolled_qp.kkt.native.backend import NativeKKT
from unrolled_qp.kkt.sparse import SparseKKT
from unrolled_qp.kkt.system import KKT
from unrolled_qp.problem.sparse import Pattern, SparseMatrix
from unrolled_qp.problem.standard import Products

_DENSE_FROM = 0.125  # the share of stored entries at which JAX's dense products are faster


class BorderedMatrices(eqx.Module):
    rest: KKT  # P, and C without its border
    rows: Float[Array, "rows n"]
    columns: Float[Array, "m columns"]
    diagonal_of_P: Float[Array, " n"]
    pattern: Pattern = eqx.field(static=True)  # of C

    @classmethod
    def build(cls, P: SparseMatrix, C: SparseMatrix) -> Self:
        border, (m, n) = border_of(C.pattern), C.pattern.shape
        values = jnp.pad(C.values, (0, 1))
        rest = SparseMatrix(values[border.in_rest], border.rest)
        is_dense = P.pattern.size + rest.pattern.size >= _DENSE_FROM * n * (n + m)
        kind = NativeKKT if library.runs_here() else DenseKKT if is_dense else SparseKKT
        parts = values[border.in_rows], values[border.in_columns]
        return cls(kind.build(P, rest), *parts, P.diagonal(), C.pattern)

    @property
    def border(self) -> Border:
        return border_of(self.pattern)

    def multiply(self, x: Array, v: Array) -> Products:
        (Px, Ctv, Cx), (rows, columns) = self.rest.multiply(x, v), self.border[:2]
        if rows.size:
            Ctv, Cx = Ctv + dot(v[rows], self.rows), Cx.at[rows].add(dot(self.rows, x))
        if columns.size:
            Ctv, Cx = Ctv.at[columns].add(dot(v, self.columns)), Cx + dot(self.columns, x[columns])
        return Products(Px, Ctv, Cx)

    def largest_terms(self, x: Array, v: Array) -> Products:
        def largest(matrix: Array, vector: Array) -> Array:
            return jnp.abs(matrix * vector[None]).max(axis=1, initial=0)

        (Px, Ctv, Cx), (rows, columns) = self.rest.largest_terms(x, v), self.border[:2]
        Ctv = jnp.maximum(
            Ctv.at[columns].max(largest(self.columns.T, v)), largest(self.rows.T, v[rows])
        )
        Cx = jnp.maximum(Cx.at[rows].max(largest(self.rows, x)), largest(self.columns, x[columns]))
        return Products(Px, Ctv, Cx)

    def scaled(self, x: Array, v: Array) -> Self:
        return type(self)(
            self.rest.scaled(x, v),
            self.rows * jnp.outer(v[self.border.rows], x),
            self.columns * jnp.outer(v, x[self.border.columns]),
            self.diagonal_of_P * x**2,
            self.pattern,
        )
