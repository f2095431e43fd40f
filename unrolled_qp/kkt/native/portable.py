"""The kernel's operations in pure JAX, for when `jax.export` lowers them for another platform."""

import jax.numpy as jnp
from jaxtyping import Array

from unrolled_qp.kkt.fill import is_large
from unrolled_qp.kkt.sparse import SparseKKT, substituted
from unrolled_qp.kkt.structure import Structure
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.standard import split


def multiply(structure: Structure, values: Array, x: Array, v: Array) -> list[Array]:
    return list(_system(structure, values).multiply(x, v))


def largest_terms(structure: Structure, values: Array, x: Array, v: Array) -> list[Array]:
    return list(_system(structure, values).largest_terms(x, v))


def outer(structure: Structure, x: Array, v: Array) -> list[Array]:
    return [jnp.append(x, v)[structure.rows] * x[structure.columns]]


def decompose(structure: Structure, values: Array, a: Array, d: Array) -> list[Array]:
    if is_large(structure):
        raise ValueError(
            "A large factor needs the CPU's kernel. To lower this for another platform, give the "
            'solver backend="cg".'
        )
    factor, bad_pivot = _system(structure, values).decompose(a, d)
    return [factor, (~bad_pivot).astype(a.dtype)[None]]


def substitute(structure: Structure, factor: Array, r1: Array, r2: Array) -> list[Array]:
    return list(substituted(structure, factor, (r1, r2)))


def _system(structure: Structure, values: Array) -> SparseKKT:
    of_P, of_C = split(values, structure.P.size)
    return SparseKKT.build(SparseMatrix(of_P, structure.P), SparseMatrix(of_C, structure.C))
