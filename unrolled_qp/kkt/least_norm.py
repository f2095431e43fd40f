"""Solving the system where a and d may be zero, so that it may be singular.

Its null space holds the directions in which x or the multipliers are not unique. A regularised
factor would magnify those by the inverse of its regularisation. They are projected out instead, of
both the right-hand side and the solution. That keeps the map symmetric, so forward and reverse mode
agree.

With K the system and R its regularisation, (K + R)^-1 R keeps a null vector as it is, and shrinks
any other by about R over its eigenvalue.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.definitions.constants import (
    DEPENDENT_ROUNDING,
    LEAST_NORM_ACCEPTED,
    LEAST_NORM_ROUNDS,
    LEAST_NORM_TOLERANCE,
    NULL_VECTOR_MARGIN,
    PROBE_ROUNDS,
    PROBE_TOLERANCE,
    PROJECTION_GAIN,
    REFINEMENT_PROGRESS,
    SINGULAR_REGULARISATION,
    STATIC_REGULARISATION,
)
from unrolled_qp.kkt.system import Factor, Pair
from unrolled_qp.problem.branching import revised
from unrolled_qp.problem.standard import Problem


def probe_for(size: int, dtype: Any) -> np.ndarray:
    """A fixed random (x, v), which has a part in any null space."""
    return np.random.default_rng(0).normal(size=size).astype(dtype)


def is_regular(factor: Factor, problem: Problem, is_wanted: Any = True) -> Bool[Array, ""]:
    """Whether the system has no null space, nor comes so near one that refinement fails.

    Refinement takes any start to the solution of zero, unless there are other solutions. Those may
    remain that only combine the problem's equalities to zero, since they move nothing else. If the
    answer is not wanted, it is false and costs nothing.
    """
    n, dtype = factor.a.size, factor.a.dtype
    x, v = map(jnp.asarray, np.split(probe_for(n + factor.d.size, dtype), [n]))
    vanished = PROBE_TOLERANCE.of(dtype) * _size((x, v))

    def refine(carry: tuple[Pair, Array, Any]) -> tuple[Pair, Array, Any]:
        probe, _, rounds = carry
        probe = _minus(probe, factor.substitute(factor.apply(probe)))
        return probe, _size(probe) <= vanished, rounds + 1

    first = (x, v), jnp.array(False), 0
    (x, v), has_vanished, _ = lax.while_loop(
        lambda c: is_wanted & ~c[1] & (c[2] < PROBE_ROUNDS), refine, first
    )
    y = jnp.where(problem.rows.is_fixed, v, 0)
    combined = jnp.where(problem.box.is_fixed, 0, factor.kkt.multiply(x, y).Ctv)
    cancels = _size((combined,)) <= DEPENDENT_ROUNDING * jnp.finfo(dtype).eps * _size((y,))
    return has_vanished | (is_wanted & cancels & (_size((x, v - y)) <= vanished))


def solve(factor: Factor, rhs: Pair, is_stale: Array | None = None) -> Pair:
    """The smallest of the best solutions, or zero if finding it overflows.

    `is_stale` says that a and d have changed since the factors were made.
    """
    given = lax.stop_gradient(factor)

    def attempts(rhs: Pair) -> tuple[Pair, tuple[()]]:
        solution, is_found = _if_regular(given, rhs)
        if is_stale is not None:
            solution, is_found = _retry(_if_regular, given, rhs, is_stale, (solution, is_found))
        return _retry(_projected, given, rhs, ~is_found, (solution, is_found))[0], ()

    return factor.implicitly(attempts, rhs)[0]


Attempt = tuple[Pair, Bool[Array, ""]]


def _retry(
    attempt: Callable[[Factor, Pair], Attempt], old: Factor, rhs: Pair, is_due: Array, last: Attempt
) -> Attempt:
    """If it is due, `attempt` with new factors in place of the `last` one."""

    def again(_: Attempt, is_due: Array) -> Attempt:
        # XLA would move out of the loop whatever does not depend on its carry.
        a, d, r1, r2 = (jnp.where(is_due, vector, 0) for vector in (old.a, old.d, *rhs))
        return attempt(old.kkt.factor(a, d), (r1, r2))

    return revised(is_due, again, last)


class _Refinement(NamedTuple):
    solution: Pair
    step: Float[Array, ""]  # the size of the last correction
    ratio: Float[Array, ""]  # to the one before
    rounds: Int32[Array, ""]


def _if_regular(factor: Factor, rhs: Pair) -> Attempt:
    """A refined solution, and whether it is both accurate and free of null vectors."""
    dtype, unrefined = factor.a.dtype, factor.substitute(rhs)
    size = _size(unrefined)

    def improve(last: _Refinement) -> _Refinement:
        correction = factor.substitute(_minus(factor.apply(last.solution), rhs))
        step = _size(correction)
        ratio = jnp.where(step > 0, step / last.step, 0)
        return _Refinement(_minus(last.solution, correction), step, ratio, last.rounds + 1)

    def is_improving(last: _Refinement) -> Bool[Array, ""]:
        is_inexact = last.step * last.ratio > LEAST_NORM_TOLERANCE.of(dtype) * size
        return is_inexact & (last.ratio < REFINEMENT_PROGRESS) & (last.rounds < LEAST_NORM_ROUNDS)

    first = improve(_Refinement(unrefined, size, size, jnp.int32(0)))
    end = lax.while_loop(is_improving, improve, first)
    # Rounding can leave a null vector in a solution, which no residual shows.
    shift = STATIC_REGULARISATION.of(dtype)
    to_a, to_d = (jnp.maximum(shift - diagonal, 0) for diagonal in (factor.a, factor.d))
    kept = _size(factor.substitute(_signed(to_a, to_d, end.solution)))
    error = jnp.maximum(
        end.step * jnp.minimum(end.ratio, 1), kept - NULL_VECTOR_MARGIN * first.step
    )
    is_accurate = error <= LEAST_NORM_ACCEPTED.of(dtype) * size
    return end.solution, is_accurate & jnp.isfinite(size + error)


def _projected(system: Factor, rhs: Pair) -> Attempt:
    dtype = system.a.dtype
    shift = SINGULAR_REGULARISATION.of(dtype)
    shifted = system.kkt.factor(system.a + shift, system.d + shift)

    def without_null_part(vector: Pair) -> Pair:
        negligible = LEAST_NORM_TOLERANCE.of(dtype) * _size(vector)

        def shrink(carry: tuple[Pair, Array]) -> tuple[Pair, Array]:
            last, rounds_left = carry
            kept, _ = shifted.refine(_signed(shift, shift, last))
            next_change = _size(_minus(kept, last)) / PROJECTION_GAIN
            goes_on = jnp.minimum(_size(kept), next_change) > negligible
            return kept, jnp.where(goes_on, rounds_left - 1, 0)

        start = vector, jnp.int32(LEAST_NORM_ROUNDS)
        return _minus(vector, lax.while_loop(lambda carry: carry[1] > 0, shrink, start)[0])

    unshifted = dataclasses.replace(shifted, a=system.a, d=system.d)
    solution = without_null_part(unshifted.refine(without_null_part(rhs), LEAST_NORM_ROUNDS)[0])
    has_overflowed = jnp.isfinite(_size(rhs)) & ~jnp.isfinite(_size(solution))
    return jax.tree.map(lambda part: jnp.where(has_overflowed, 0, part), solution), ~has_overflowed


def _signed(a: Any, d: Any, vector: Pair) -> Pair:
    """The product with the system's diagonals alone."""
    return a * vector[0], -d * vector[1]


def _minus(left: Pair, right: Pair) -> Pair:
    return left[0] - right[0], left[1] - right[1]


def _size(vector: tuple[Array, ...]) -> Float[Array, ""]:
    """The Euclidean norm, which XLA computes faster than the largest entry."""
    return jnp.sqrt(sum(jnp.sum(part * part) for part in vector))
