"""From a caller's problem to the checked and equilibrated one that methods see."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp import kkt
from unrolled_qp.definitions.constants import CONVEXITY_ROUNDING, CONVEXITY_TOLERANCE
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem import validation
from unrolled_qp.problem.qp import QP, arrays_of
from unrolled_qp.problem.residuals import Iterate, evaluate
from unrolled_qp.problem.scaling import equilibrate
from unrolled_qp.problem.sparse import Pattern, SparseMatrix, as_sparse, stack_rows
from unrolled_qp.problem.standard import Point


class Prepared(NamedTuple):
    problem: Problem
    start: Iterate


def is_valid(qp: QP, penalty: Array | None, backend: str | None) -> Bool[Array, ""]:
    sound = validation.is_valid(arrays_of(qp) | {"penalty": penalty})
    return sound & is_convex(as_sparse(qp.P), None if backend == "cg" else backend)


def raise_invalid(qp: QP, penalty: Array | None) -> None:
    """Says what is wrong with a concrete problem that `is_valid` refused."""
    validation.raise_if_invalid(arrays_of(qp) | {"penalty": penalty})
    diagonal = as_sparse(qp.P).diagonal()
    lowest = int(jnp.argmin(diagonal))
    cause = "it has a negative eigenvalue"
    if diagonal[lowest] < 0:
        cause = f"P[{lowest}, {lowest}] is {diagonal[lowest]:g}"
    raise ValueError(
        f"P is not positive semidefinite: {cause}. Only convex problems can be solved. Check the "
        "sign of the cost, or add a multiple of the identity to P."
    )


def matrices_of(qp: QP, backend: str | None) -> kkt.KKT:
    P = as_sparse(qp.P)
    P = P.with_values((P.values + P.mirrored_values()) / 2)  # which makes its gradient symmetric
    return kkt.build(P, stack_rows(as_sparse(qp.G), as_sparse(qp.A)), backend)


def prepare(
    qp: QP, penalty: Float[Array, " m"] | None, start: Point | None, backend: str | None
) -> Prepared:
    problem = equilibrate(qp, matrices_of(qp, backend), penalty)
    if start is None:
        zeros = jnp.zeros_like(problem.q)
        start = Point(zeros, jnp.zeros_like(problem.rows.lower), zeros)
    # A warm start is only a hint, so one left by a failed solve does no harm.
    start = jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), problem.scaling.apply(start))
    return Prepared(problem, evaluate(problem, problem.admissible(start)))


def is_convex(P: SparseMatrix, backend: str | None) -> Bool[Array, ""]:
    """Whether P is positive semidefinite up to rounding: whether a shifted P is definite."""
    P = lax.stop_gradient(P)
    n, none = P.pattern.shape[0], jnp.zeros(0, P.dtype)
    allowance = CONVEXITY_ROUNDING.of(P.dtype) * jnp.abs(P.values).max(initial=0)
    if P.pattern.is_diagonal:
        return jnp.all(P.values + allowance >= 0)

    diagonal = P.diagonal() + allowance
    unit = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    no_rows = SparseMatrix(none, Pattern((0, n), []))
    magnitudes = kkt.build(P.with_values(jnp.abs(P.values)), no_rows, backend)
    norm = jnp.maximum((unit * magnitudes.multiply(unit, none).Px).max(), 1)
    scaled = kkt.build(P, no_rows, backend).scaled(unit, none)
    return jnp.all(diagonal >= 0) & scaled.is_definite(
        allowance * unit**2 + CONVEXITY_TOLERANCE * norm
    )
