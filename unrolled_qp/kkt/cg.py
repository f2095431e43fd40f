"""The back end that factors nothing: v is eliminated, and lineax solves by conjugate gradients."""

from typing import Any

import jax
import jax.numpy as jnp
import lineax
from jax import lax
from jaxtyping import Array

from unrolled_qp.kkt.sparse import SparseKKT
from unrolled_qp.kkt.system import Pair

# Relative to the right-hand side. The methods solve for changes, so the error dies with those.
_TOLERANCE = {"float64": 1e-11, "float32": 1e-5}


class CGKKT(SparseKKT):
    def decompose(self, a: Array, d: Array) -> tuple[Any, Array]:
        """Jacobi's scaling of `P + diag(a) + C' diag(1/d) C`."""
        C = self.structure.C
        diagonal = (self.P.diagonal() + a).at[C.columns].add(self.C.values**2 / d[C.rows])
        return (a, d, lax.rsqrt(diagonal)), ~jnp.all(diagonal > 0)

    def substitute(self, factors: Any, rhs: Pair) -> Pair:
        (a, d, unit), (r1, r2) = factors, rhs

        def reduced(scaled: Array) -> Array:
            x = unit * scaled
            Px, _, Cx = self.multiply(x, r2)
            return unit * (Px + a * x + self.multiply(x, Cx / d).Ctv)

        right = unit * (r1 + self.multiply(r1, r2 / d).Ctv)
        size = jnp.abs(right).max() + jnp.finfo(a.dtype).tiny
        kind = jax.ShapeDtypeStruct(a.shape, a.dtype)
        operator = lineax.FunctionLinearOperator(reduced, kind, lineax.positive_semidefinite_tag)
        tolerance = _TOLERANCE[a.dtype.name]
        solver = lineax.CG(tolerance, tolerance, stabilise_every=None)
        scaled, _, _ = solver.compute(solver.init(operator, {}), right / size, {})
        x = size * unit * scaled
        return x, (self.multiply(x, r2).Cx - r2) / d
