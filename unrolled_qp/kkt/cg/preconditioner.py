"""An approximate inverse of `P + diag(a) + C' diag(1/d) C`.

It is the Jacobi preconditioner, but exact in the border. The dense columns make an arrowhead
matrix, which a Schur complement inverts. The dense rows add a low-rank term, which the Woodbury
identity handles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from unrolled_qp.kkt.cg.border import Border
from unrolled_qp.kkt.cg.matrices import BorderedMatrices
from unrolled_qp.kkt.dense import dot


class _Arrow(NamedTuple):
    inverse_diagonal: Float[Array, " n"]
    coupling: Float[Array, "columns n"]  # with the other variables, over their diagonal
    schur: Float[Array, "columns columns"]  # its Cholesky factor

    @classmethod
    def of(cls, matrices: BorderedMatrices, a: Array, d: Array) -> "_Arrow":
        border, rest = matrices.border, matrices.rest
        # A row that is coupled to the arrow counts once for each entry. That keeps it definite.
        is_coupled = (border.in_columns < matrices.pattern.size).any(axis=1)
        weights = np.where(is_coupled, border.rest_counts, 1).astype(d.dtype) / d
        diagonal = (
            matrices.diagonal_of_P + a + jax.tree.map(jnp.square, rest).multiply(a, weights).Ctv
        )
        if not border.columns.size:
            return cls(1 / diagonal, jnp.zeros((0, a.size), a.dtype), jnp.zeros((0, 0), a.dtype))
        weighted = matrices.columns.T / d[None]
        coupling = jax.lax.map(lambda column: rest.multiply(a, column).Ctv, weighted)
        corner = jnp.diag(diagonal[border.columns]) + dot(weighted, matrices.columns)
        relative = coupling / diagonal[None]
        return cls(1 / diagonal, relative, _cholesky(corner - dot(relative, coupling.T), corner))

    def solve(self, border: Border, r: Array) -> Array:
        if not border.columns.size:
            return self.inverse_diagonal * r
        dense = cho_solve((self.schur, True), r[border.columns] - dot(self.coupling, r))
        return (self.inverse_diagonal * r - dot(dense, self.coupling)).at[border.columns].set(dense)


class Preconditioner(NamedTuple):
    arrow: _Arrow
    responses: Float[Array, "rows n"]  # the arrow's solution for each dense row
    capacitance: Float[Array, "rows rows"]  # its Cholesky factor

    @classmethod
    def of(cls, matrices: BorderedMatrices, a: Array, d: Array) -> "Preconditioner":
        arrow, border = _Arrow.of(matrices, a, d), matrices.border
        responses = jax.vmap(lambda row: arrow.solve(border, row))(matrices.rows)
        capacitance = jnp.diag(d[border.rows]) + dot(responses, matrices.rows.T)
        return cls(arrow, responses, _cholesky(capacitance, capacitance))

    @property
    def is_definite(self) -> Array:
        factors = self.arrow.schur.sum() + self.capacitance.sum()
        return jnp.all(self.arrow.inverse_diagonal > 0) & jnp.isfinite(factors)

    def solve(self, border: Border, r: Array) -> Array:
        x = self.arrow.solve(border, r)
        if not border.rows.size:
            return x
        return x - dot(cho_solve((self.capacitance, True), dot(self.responses, r)), self.responses)


def _cholesky(matrix: Array, terms: Array) -> Array:
    """Regularises the diagonal by the rounding error of sums as large as `terms`."""
    rounding = 16 * jnp.finfo(matrix.dtype).eps * jnp.diag(terms)
    return jnp.linalg.cholesky(matrix + jnp.diag(rounding)) if matrix.size else matrix
