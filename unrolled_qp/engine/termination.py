"""The test that decides a status. It looks at the data and the point, never at the method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from unrolled_qp.problem.residuals import (
    Iterate,
    dual_residual,
    gap_terms,
    mean_magnitude,
    primal_residual,
)
from unrolled_qp.problem.scaling import Scaling
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Problem

# A row may stay violated only if its multiplier is within this share of the penalty.
_SATURATED = 1 - 1e-3


def default_tolerances(dtype: Any) -> tuple[float, float]:
    """eps_abs and eps_rel."""
    return (1e-6, 1e-9) if dtype == jnp.float64 else (1e-4, 1e-5)


class Tolerance(NamedTuple):
    """In equilibrated units. Each absolute part is the stricter of those and the caller's."""

    primal: Float[Array, " m"]
    dual: Float[Array, " n"]
    gap: Float[Array, ""]
    relative: Float[Array, ""]

    @classmethod
    def of(cls, scaling: Scaling, eps_abs: Array, eps_rel: Array) -> "Tolerance":
        units = (scaling.E, scaling.cost * scaling.D, scaling.cost)
        primal, dual, gap = (eps_abs * jnp.minimum(unit, 1) for unit in units)
        return cls(primal, dual, gap, eps_rel)


class Verdict(NamedTuple):
    status: Int32[Array, ""]  # MAX_ITER while there is no other claim to make
    error: Float[Array, ""]  # ranks the iterates that fail the test


def judge(problem: Problem, iterate: Iterate, tolerance: Tolerance) -> Verdict:
    """The status of an admissible point."""
    point, (Px, Ctv, Cx) = iterate.point, iterate.products
    primal, dual = primal_residual(problem, iterate), dual_residual(problem, iterate)
    is_feasible = jnp.abs(primal) <= tolerance.primal + tolerance.relative * jnp.abs(Cx)
    terms = gap_terms(problem, iterate)

    success = jnp.int32(Status.SOLVED)
    if problem.penalty is not None:
        pays = ~is_feasible & (point.v * jnp.sign(primal) >= _SATURATED * problem.penalty)
        terms = jnp.append(terms, jnp.where(pays, problem.penalty * jnp.abs(primal), 0).sum())
        primal, is_feasible = jnp.where(pays, 0, primal), is_feasible | pays
        success = jnp.where(pays.any(), jnp.int32(Status.RELAXED), success)

    dual_size = jnp.maximum(
        jnp.maximum(jnp.abs(Px), jnp.abs(problem.q)),
        jnp.maximum(jnp.abs(Ctv), jnp.abs(point.z_box)),
    )
    is_stationary = jnp.abs(dual) <= tolerance.dual + tolerance.relative * dual_size
    gap = jnp.abs(terms.sum())
    has_no_gap = gap <= tolerance.gap + tolerance.relative * jnp.abs(terms).max()

    error = mean_magnitude(primal) + mean_magnitude(dual) + gap
    status = jnp.where(
        is_feasible.all() & is_stationary.all() & has_no_gap, success, jnp.int32(Status.MAX_ITER)
    )
    return Verdict(jnp.where(jnp.isfinite(error), status, jnp.int32(Status.NUMERICAL_ERROR)), error)
