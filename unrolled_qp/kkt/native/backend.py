"""The back end on the C++ kernel, which puts several problems in one SIMD vector."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from unrolled_qp.kkt.native import library, primitives
from unrolled_qp.kkt.structure import Structure
from unrolled_qp.kkt.system import KKT, Pair
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.standard import Products


class NativeKKT(KKT):
    values: Float[Array, " stored"]
    structure: Structure = eqx.field(static=True)

    @classmethod
    def build(cls, P: SparseMatrix, C: SparseMatrix) -> Self:
        if not library.is_available():
            raise RuntimeError(f"The native back end cannot run: {library.why_unavailable()}")
        values = primitives.interleave.bind(jnp.concatenate([P.values, C.values]))
        return cls(values, Structure(P.pattern, C.pattern))

    def multiply(self, x: Array, v: Array) -> Products:
        return Products(*primitives.multiply.bind(self.values, x, v, structure=self.structure))

    def largest_terms(self, x: Array, v: Array) -> Products:
        return Products(*primitives.largest_terms.bind(self.values, x, v, structure=self.structure))

    def scaled(self, x: Array, v: Array) -> Self:
        (factors,) = primitives.outer.bind(x, v, structure=self.structure)
        return type(self)(self.values * factors, self.structure)

    def decompose(self, a: Array, d: Array) -> tuple[Any, Array]:
        factors, is_sound = primitives.decompose.bind(self.values, a, d, structure=self.structure)
        return factors, is_sound[0] == 0

    def substitute(self, factors: Any, rhs: Pair) -> Pair:
        x, v = primitives.substitute.bind(factors, *rhs, structure=self.structure)
        return x, v
