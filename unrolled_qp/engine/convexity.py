"""Whether P is positive semidefinite, up to the rounding that real data has."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from unrolled_qp import kkt
from unrolled_qp.problem.sparse import Pattern, SparseMatrix

# With a unit diagonal, an eigenvalue may be negative by this share of the matrix's norm.
_SLACK = 1e-5


def is_convex(P: SparseMatrix, backend: str | None) -> Bool[Array, ""]:
    """The test is whether a shifted P is definite."""
    P = lax.stop_gradient(P)
    n, none = P.pattern.shape[0], jnp.zeros(0, P.dtype)
    rounding = 1e-13 if P.dtype == jnp.float64 else 1e-6
    allowance = rounding * jnp.abs(P.values).max(initial=0)
    if P.pattern.is_diagonal:
        return jnp.all(P.values + allowance >= 0)

    diagonal = P.diagonal() + allowance
    unit = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    no_rows = SparseMatrix(none, Pattern((0, n), []))
    magnitudes = kkt.build(P.with_values(jnp.abs(P.values)), no_rows, backend)
    norm = jnp.maximum((unit * magnitudes.multiply(unit, none).Px).max(), 1)
    scaled = kkt.build(P, no_rows, backend).scaled(unit, none)
    return jnp.all(diagonal >= 0) & scaled.is_definite(allowance * unit**2 + _SLACK * norm)
