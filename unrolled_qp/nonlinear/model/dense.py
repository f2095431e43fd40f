"""A nonlinear program without stages, whose Hessian and Jacobian are dense."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array

from unrolled_qp.nonlinear.model.base import LinearSolve, Model, QuadraticModel
from unrolled_qp.nonlinear.model.blocks import Block, Matrices
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.standard import Products


class DenseDerivatives(eqx.Module):
    block: Matrices

    def multiply(self, x: Array, v: Array) -> Products:
        return Products(self.block.H @ x, v @ self.block.C, self.block.C @ x)

    def convexified(self, damping: Array) -> "DenseDerivatives":
        return DenseDerivatives(self.block.convexified(damping))

    def for_qp(self) -> list[SparseMatrix]:
        return [SparseMatrix(values, pattern) for pattern, values in self.block.entries()]

    def factor(self, a: Array, w: Array) -> LinearSolve:
        H, C = self.block.H, self.block.C
        weighted = w[:, None] * C
        root = jnp.linalg.cholesky(H + jnp.diag(a) + C.T @ weighted)

        def substitute(r1: Array, r2: Array) -> tuple[Array, Array]:
            x = cho_solve((root, True), r1 + r2 @ weighted)
            return x, w * (C @ x - r2)

        return substitute


class DenseModel(Model):
    block: Block

    def values(self, x: Array) -> tuple[Array, Array]:
        return self.block(x)

    def expand(self, x: Array, v: Array | None) -> QuadraticModel:
        cost, rows, gradient, matrices = self.block.expand(x, v)
        return QuadraticModel(cost, rows, gradient, DenseDerivatives(matrices))
