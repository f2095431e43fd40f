"""Checking certificates of infeasibility and unboundedness on the equilibrated problem.

Each sum that should vanish is compared with its own largest term. So a proof is exact for data
whose nonzeros differ from the problem's in their last digits, and a tiny coefficient that bounds
the problem is never mistaken for zero.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import (
    CERTIFICATE_ACCURACY,
    FAR,
    FARKAS_CORRECTIONS,
    FARKAS_LEAST_SHARE,
    FARKAS_NOISE_MARGIN,
    FARKAS_REGULARISATION,
    NEGLIGIBLE_SHARE,
    RAY_LARGEST_NOISE,
    RAY_NOISE_GROWTH,
    VANISHING_ROOT,
)
from unrolled_qp.engine.status.termination import Tolerance
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.standard import Point


class _Multipliers(NamedTuple):
    v: Float[Array, " m"]
    z_box: Float[Array, " n"]
    Ctv: Float[Array, " n"]
    size: Float[Array, " n"]  # of the largest term in each entry of C'v
    is_stationary: Bool[Array, ""]  # C'v + z_box = 0
    separates: Bool[Array, ""]  # the multipliers times their bounds sum to less than zero


def farkas(
    problem: Problem, v: Float[Array, " m"], tolerance: Tolerance, is_wanted: Array
) -> tuple[Point, Array]:
    """Multipliers made from `v`, and whether they are a Farkas certificate for the hard rows."""

    def is_promising(carry: tuple[_Multipliers, Array]) -> Array:
        last, attempts_left = carry
        return last.separates & ~last.is_stationary & (attempts_left > 0)

    def improve(carry: tuple[_Multipliers, Array]) -> tuple[_Multipliers, Array]:
        last, attempts_left = carry
        return _examine(problem, _corrected(problem, last), tolerance), attempts_left - 1

    noise = CERTIFICATE_ACCURACY.of(v.dtype) / FARKAS_NOISE_MARGIN
    v = _cleaned(jnp.where(is_wanted & (problem.penalties == FAR), v, 0), noise)
    first = _examine(problem, v, tolerance), jnp.int32(FARKAS_CORRECTIONS)
    found, _ = lax.while_loop(is_promising, improve, first)
    proof = Point(jnp.zeros_like(problem.q), found.v, found.z_box)
    return proof, found.is_stationary & found.separates


def _examine(problem: Problem, v: Float[Array, " m"], tolerance: Tolerance) -> _Multipliers:
    v, zeros = problem.rows.admissible(v), jnp.zeros_like(problem.q)
    Ctv, size = problem.kkt.multiply(zeros, v).Ctv, problem.kkt.largest_terms(zeros, v).Ctv
    cancels = jnp.abs(Ctv) <= CERTIFICATE_ACCURACY.of(v.dtype) * size
    z_box = jnp.where(cancels, 0, problem.box.admissible(-Ctv))
    terms = jnp.append(problem.rows.support(v), problem.box.support(z_box))
    separates = _is_negative(terms, v, tolerance.primal)
    return _Multipliers(v, z_box, Ctv, size, jnp.all(cancels | (z_box != 0)), separates)


def _corrected(problem: Problem, last: _Multipliers) -> Float[Array, " m"]:
    """The least relative change of v that cancels C'v wherever no bound can.

    A solver's multipliers all have like absolute errors, which swamp the small ones.
    """
    info, must_cancel = jnp.finfo(last.v.dtype), (last.z_box == 0) & (last.size > 0)
    shrink = VANISHING_ROOT.of(last.v.dtype)  # makes P negligible, and leaves C alone
    columns = jnp.where(must_cancel, shrink / last.size, 0)
    relative = problem.kkt.scaled(columns, jnp.abs(last.v) / shrink)
    factor = relative.factor_data_dependent(
        jnp.full_like(last.size, FARKAS_REGULARISATION * info.eps), jnp.ones_like(last.v)
    )
    _, change = factor.solve(
        jnp.where(must_cancel, -last.Ctv / last.size, 0), jnp.zeros_like(last.v)
    )
    kept = 1 + jnp.sign(last.v) * change
    return jnp.where(kept > FARKAS_LEAST_SHARE, kept * last.v, 0)


def descent_ray(
    problem: Problem, x: Float[Array, " n"], tolerance: Tolerance, is_wanted: Array
) -> tuple[Float[Array, " n"], Array]:
    """A direction made from `x`, and whether the cost falls along it for ever."""
    x = problem.box.recession.clip(x)

    # Noise where the ray should have a zero spoils the proof, and its level is not known.
    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, _, noise = carry
        ray = _cleaned(x, noise)
        return ray, _is_ray(problem, ray, tolerance), RAY_NOISE_GROWTH * noise

    def may_succeed(carry: tuple[Array, Array, Array]) -> Bool[Array, ""]:
        _, is_proof, noise = carry
        return is_wanted & ~is_proof & (noise < RAY_LARGEST_NOISE)

    first = x, jnp.array(False), jnp.asarray(jnp.finfo(x.dtype).eps, x.dtype)
    ray, is_proof, _ = lax.while_loop(may_succeed, attempt, first)
    return ray, is_proof


def _is_ray(problem: Problem, ray: Float[Array, " n"], tolerance: Tolerance) -> Bool[Array, ""]:
    zeros, accuracy = jnp.zeros_like(problem.penalties), CERTIFICATE_ACCURACY.of(ray.dtype)
    (Px, _, Cx), size = problem.kkt.multiply(ray, zeros), problem.kkt.largest_terms(ray, zeros)
    drift = jnp.abs(Cx - problem.rows.recession.clip(Cx))
    drifts, is_hard = drift > accuracy * size.Cx, problem.penalties == FAR
    terms = jnp.append(problem.q * ray, jnp.where(drifts & ~is_hard, problem.penalties * drift, 0))
    is_flat = jnp.all(jnp.abs(Px) <= accuracy * size.Px)
    return is_flat & ~jnp.any(drifts & is_hard) & _is_negative(terms, ray, tolerance.dual)


def _cleaned(vector: Float[Array, " k"], noise: Any) -> Float[Array, " k"]:
    """Without the entries below that share of the largest."""
    return jnp.where(jnp.abs(vector) > noise * jnp.abs(vector).max(initial=0), vector, 0)


def _is_negative(terms: Array, vector: Array, tolerance: Array) -> Bool[Array, ""]:
    rounding = CERTIFICATE_ACCURACY.of(terms.dtype) * jnp.abs(terms).sum()
    return terms.sum() < -(rounding + NEGLIGIBLE_SHARE * jnp.sum(jnp.abs(vector) * tolerance))
