"""From a caller's problem to the checked and equilibrated one that methods see."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp import kkt
from unrolled_qp.definitions.constants import (
    CONVEXITY_HARM,
    CONVEXITY_NOISE,
    CONVEXITY_NOISE_IN_BOX,
    CONVEXITY_ROUNDING,
    CONVEXITY_TOLERANCE,
    INFINITE_BOUND,
)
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
    return sound & is_convex(qp, None if backend == "cg" else backend)


def raise_invalid(qp: QP, penalty: Array | None) -> None:
    """Says what is wrong with a concrete problem that `is_valid` refused."""
    validation.raise_refused(arrays_of(qp) | {"penalty": penalty})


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


def is_convex(qp: QP, backend: str | None) -> Bool[Array, ""]:
    """Whether P is positive semidefinite up to rounding: whether a shifted P is definite."""
    qp = lax.stop_gradient(qp)
    P, noise = as_sparse(qp.P), _noise_on_diagonal(qp)
    diagonal = P.diagonal() + noise
    if P.pattern.is_diagonal:
        return jnp.all(diagonal >= 0)

    # A factor reads one triangle, whose rounding errors alone may be larger than their mean.
    P, none = P.with_values((P.values + P.mirrored_values()) / 2), jnp.zeros(0, P.dtype)
    unit = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    no_rows = SparseMatrix(none, Pattern((0, diagonal.size), []))
    magnitudes = kkt.build(P.with_values(jnp.abs(P.values)), no_rows, backend)
    sums = unit * magnitudes.multiply(unit, none).Px
    shift = CONVEXITY_TOLERANCE.of(P.dtype) + CONVEXITY_ROUNDING.of(P.dtype) * sums
    scaled = kkt.build(P, no_rows, backend).scaled(unit, none)
    return jnp.all((diagonal > 0) | (sums == 0)) & scaled.is_definite(noise * unit**2 + shift)


def _noise_on_diagonal(qp: QP) -> Float[Array, " n"]:
    """How much cancellation may have taken from each diagonal entry of P.

    Only the bounds can tell such noise from the true curvature of a variable in small units.
    """
    P = as_sparse(qp.P)
    largest = jnp.abs(P.values).max(initial=0)
    noise = jnp.full_like(qp.q, CONVEXITY_NOISE.of(P.dtype) * largest)
    if qp.lb is None or qp.ub is None:
        return noise
    is_boxed = (qp.lb > -INFINITE_BOUND) & (qp.ub < INFINITE_BOUND)
    squared_radius = jnp.where(is_boxed, (qp.ub - qp.lb) / 2, INFINITE_BOUND) ** 2
    range_of_cost = jnp.minimum((P.diagonal() * squared_radius).max(initial=0), 1)
    harmless = CONVEXITY_HARM.of(P.dtype) * range_of_cost / squared_radius
    in_box = jnp.where(P.diagonal() > 0, noise, CONVEXITY_NOISE_IN_BOX.of(P.dtype) * largest)
    return jnp.where(is_boxed, jnp.where(harmless < in_box, harmless, in_box), noise)
