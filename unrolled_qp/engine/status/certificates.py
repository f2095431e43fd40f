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
    CERTIFICATE_CORRECTIONS,
    CERTIFICATE_NOISE_MARGIN,
    FAR,
    FARKAS_LEAST_SHARE,
    FARKAS_REGULARISATION,
    NEGLIGIBLE_SHARE,
    RAY_DEAR_COST,
    RAY_SOFT_DRIFT,
    SINGULAR_REGULARISATION,
    VANISHING_ROOT,
)
from unrolled_qp.engine.core.clock import TimeLimit, has_time
from unrolled_qp.engine.status.tolerance import Tolerance
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.equilibration import inverse_root, power_of_two
from unrolled_qp.problem.residuals import largest_magnitude
from unrolled_qp.problem.standard import Point, Products


class _Multipliers(NamedTuple):
    v: Float[Array, " m"]
    z_box: Float[Array, " n"]
    Ctv: Float[Array, " n"]
    size: Float[Array, " n"]  # of the largest term in each entry of C'v
    is_stationary: Bool[Array, ""]  # C'v + z_box = 0
    separates: Bool[Array, ""]  # the multipliers times their bounds sum to less than zero


def farkas(
    problem: Problem,
    v: Float[Array, " m"],
    tolerance: Tolerance,
    is_wanted: Array,
    time_limit: TimeLimit | None,
) -> tuple[Point, Array]:
    """Multipliers made from `v`, and whether they are a Farkas certificate for the hard rows."""

    def is_promising(carry: tuple[_Multipliers, Array]) -> Array:
        last, attempts_left = carry
        may_go_on = (attempts_left > 0) & has_time(time_limit, after=last.v)
        return last.separates & ~last.is_stationary & may_go_on

    def improve(carry: tuple[_Multipliers, Array]) -> tuple[_Multipliers, Array]:
        last, attempts_left = carry
        return _examine(problem, _corrected(problem, last), tolerance), attempts_left - 1

    v = jnp.where(is_wanted & (problem.penalties == FAR), v, 0)
    v = _cleaned(v, largest_magnitude(v))
    first = _examine(problem, v, tolerance), jnp.int32(CERTIFICATE_CORRECTIONS)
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


class _Ray(NamedTuple):
    d: Float[Array, " n"]
    products: Products
    is_left: Bool[Array, " m"]  # the rows that it leaves, though it should not
    is_proof: Bool[Array, ""]
    is_settled: Bool[Array, ""]  # it is a proof, or there is nothing to correct
    falls: Bool[Array, ""]  # the cost does, without any penalty


def descent_ray(
    problem: Problem,
    x: Float[Array, " n"],
    tolerance: Tolerance,
    is_wanted: Array,
    time_limit: TimeLimit | None,
) -> tuple[Float[Array, " n"], Array]:
    """A direction made from `x`, and whether the cost falls along it for ever.

    A row that it leaves becomes active for good, and an entry that is zero stays so. Since the
    active set only grows, the corrections cannot cycle.
    """

    def is_promising(carry: tuple[_Ray, Array, Array]) -> Array:
        last, _, corrections = carry
        may_descend = last.falls | (corrections == 0)
        may_go_on = (corrections < CERTIFICATE_CORRECTIONS) & has_time(time_limit, after=last.d)
        return is_wanted & ~last.is_settled & may_descend & may_go_on

    def improve(carry: tuple[_Ray, Array, Array]) -> tuple[_Ray, Array, Array]:
        last, is_active, corrections = carry
        is_active |= last.is_left
        ray = _examine_ray(problem, _projected(problem, last, is_active), tolerance)
        return ray, is_active, corrections + 1

    d = x * power_of_two(largest_magnitude(x), -1)
    # A correction would move a dear entry too, and so swamp the slope.
    is_dear = problem.q * jnp.sign(d) > RAY_DEAR_COST.of(d.dtype) * jnp.abs(problem.q * d).sum()
    ray = _examine_ray(problem, jnp.where(is_dear, 0, d), tolerance)
    first = ray, jnp.zeros_like(ray.is_left), jnp.int32(0)
    ray, _, _ = lax.while_loop(is_promising, improve, first)
    return ray.d, is_wanted & ray.is_proof


def _examine_ray(problem: Problem, direction: Float[Array, " n"], tolerance: Tolerance) -> _Ray:
    d = _cleaned(problem.box.recession.clip(direction), 1)
    zeros, accuracy = jnp.zeros_like(problem.penalties), CERTIFICATE_ACCURACY.of(d.dtype)
    products, size = problem.kkt.multiply(d, zeros), problem.kkt.largest_terms(d, zeros)
    drift = jnp.abs(products.Cx - problem.rows.recession.clip(products.Cx))
    drift, is_hard = jnp.where(drift > accuracy * size.Cx, drift, 0), problem.penalties == FAR
    of_cost, of_penalty = problem.q * d, problem.penalties * drift
    must_hold = is_hard | (drift < RAY_SOFT_DRIFT.of(d.dtype)) | (of_penalty > -of_cost.sum())
    is_left = (drift > 0) & must_hold
    is_flat = jnp.all(jnp.abs(products.Px) <= accuracy * size.Px)
    descends = _is_negative(jnp.append(of_cost, of_penalty), d, tolerance.of_variables(0))
    is_proof = is_flat & ~jnp.any((drift != 0) & is_hard) & descends
    is_settled = is_proof | (is_flat & ~is_left.any())
    return _Ray(d, products, is_left, is_proof, is_settled, of_cost.sum() < 0)


def _projected(problem: Problem, ray: _Ray, is_active: Bool[Array, " m"]) -> Float[Array, " n"]:
    """The nearest direction with Pd = 0 that keeps its zeros, and runs along the active rows."""
    ones = jnp.ones_like(ray.d), jnp.ones_like(problem.penalties)
    curvature = problem.kkt.largest_terms(*ones).Px
    root, weight = inverse_root(curvature.max()), SINGULAR_REGULARISATION.of(ray.d.dtype)
    own = jnp.where(curvature > 0, root * root * curvature, 1)
    factor = problem.kkt.scaled(root * ones[0], ones[1] / root).factor_data_dependent(
        jnp.where(ray.d == 0, FAR, weight * own), jnp.where(is_active, weight * ones[1], FAR)
    )
    Px, _, Cx = ray.products
    change, _ = factor.solve(-root * root * Px, jnp.where(is_active, -Cx, 0))
    return jnp.where(ray.d == 0, 0, ray.d + change)


def _cleaned(vector: Float[Array, " k"], size: Any) -> Float[Array, " k"]:
    """Without the entries that are noise beside `size`."""
    noise = CERTIFICATE_ACCURACY.of(vector.dtype) / CERTIFICATE_NOISE_MARGIN
    return jnp.where(jnp.abs(vector) > noise * size, vector, 0)


def _is_negative(terms: Array, vector: Array, tolerance: Array) -> Bool[Array, ""]:
    rounding = CERTIFICATE_ACCURACY.of(terms.dtype) * jnp.abs(terms).sum()
    return terms.sum() < -(rounding + NEGLIGIBLE_SHARE * jnp.sum(jnp.abs(vector) * tolerance))
