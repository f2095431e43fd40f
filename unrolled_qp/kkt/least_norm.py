"""Solving the system where a and d may be zero, so that it may be singular.

Its null space holds the directions in which x or the multipliers are not unique. A floored factor
alone would magnify those by the inverse of its floor. They are projected out instead, of both the
right-hand side and the solution, which keeps the map symmetric: forward and reverse mode agree.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.kkt.system import Factor, Pair

_MOST_ROUNDS = 16


class _Limits(NamedTuple):
    safe_floor: float  # its square is well above rounding, as a singular system needs
    vanished: float  # the share of a probe that a regular system leaves
    exact: float  # the relative error at which refinement stops
    accurate: float  # and the one that is accepted if rounding stops it first


def _limits(dtype: Any) -> _Limits:
    if dtype == jnp.float64:
        return _Limits(2e-7, 1e-5, 1e-10, 1e-7)
    return _Limits(1e-3, 1e-3, 1e-5, 1e-3)


def is_regular(factor: Factor) -> Bool[Array, ""]:
    """Whether the system has no null space, nor comes so near one that refinement fails.

    Refinement takes any start to the solution of zero, unless there are other solutions.
    """
    random, dtype = np.random.default_rng(0), factor.a.dtype
    r1, r2 = (random.normal(size=diagonal.size).astype(dtype) for diagonal in (factor.a, factor.d))
    vanished = _limits(dtype).vanished * _size((r1, r2))
    _, size = _remainder(lambda u: factor.substitute(factor.apply(u)), (r1, r2), vanished, 6)
    return size <= vanished


def solve(factor: Factor, rhs: Pair, is_stale: Array | bool = False) -> Pair:
    """The smallest of the best solutions, or zero if finding it overflows.

    `is_stale` says that a and d have changed since the factors were made.
    """
    constant = lax.stop_gradient(factor)

    def least_norm(rhs: Pair) -> tuple[Pair, tuple[()]]:
        solution, is_accurate = _refined(constant, rhs)
        # Under vmap, `cond` would run both branches. A loop is skipped if no problem enters it.
        return lax.while_loop(
            lambda carry: carry[1],
            lambda carry: (_projected(constant, rhs, carry[1]), False),
            (solution, is_stale | ~is_accurate),
        )[0], ()

    return factor.implicitly(least_norm, rhs)[0]


def _projected(first: Factor, rhs: Pair, is_wanted: Bool[Array, ""]) -> Pair:
    limits = _limits(first.a.dtype)
    # Without a part in `is_wanted`, XLA would move all this out of the loop that skips it.
    rhs = jax.tree.map(lambda part: jnp.where(is_wanted, part, 0), rhs)
    factor = first.kkt.factor(first.a, first.d, jnp.where(is_wanted, limits.safe_floor, 1))

    def without_null_part(vector: Pair, recover: Callable[[Pair], Pair]) -> Pair:
        negligible = limits.accurate / 10 * _size(vector)
        return _minus(vector, _remainder(recover, vector, negligible, _MOST_ROUNDS)[0])

    consistent = without_null_part(rhs, lambda r: factor.apply(factor.substitute(r)))
    solution, _ = _refined(factor, consistent)
    solution = without_null_part(solution, lambda u: factor.substitute(factor.apply(u)))
    has_overflowed = _is_finite(rhs) & ~_is_finite(solution)
    return jax.tree.map(lambda part: jnp.where(has_overflowed, 0, part), solution)


class _Refinement(NamedTuple):
    solution: Pair
    step: Float[Array, ""]  # the size of the last correction
    ratio: Float[Array, ""]  # to the one before
    rounds: Int32[Array, ""]


def _refined(factor: Factor, rhs: Pair) -> tuple[Pair, Bool[Array, ""]]:
    """The solution and whether it is accurate. Its corrections tell, as a residual would not."""
    limits, first = _limits(factor.a.dtype), factor.substitute(rhs)
    size = _size(first)

    def improve(last: _Refinement) -> _Refinement:
        correction = factor.substitute(_minus(factor.apply(last.solution), rhs))
        step = _size(correction)
        ratio = jnp.where(step > 0, step / last.step, 0)
        return _Refinement(_minus(last.solution, correction), step, ratio, last.rounds + 1)

    def pays(last: _Refinement) -> Bool[Array, ""]:
        is_inexact = last.step * last.ratio > limits.exact * size
        return is_inexact & (last.ratio < 0.5) & (last.rounds < _MOST_ROUNDS)

    end = lax.while_loop(pays, improve, improve(_Refinement(first, size, size, jnp.int32(0))))
    is_accurate = end.step * jnp.minimum(end.ratio, 1) <= limits.accurate * size
    return end.solution, is_accurate & _is_finite(end.solution)


def _remainder(
    recover: Callable[[Pair], Pair], vector: Pair, negligible: Array, rounds: int
) -> tuple[Pair, Float[Array, ""]]:
    """What is left, and its size, after taking away again and again what `recover` brings back."""

    def shrink(carry: tuple[Pair, Array, Array]) -> tuple[Pair, Array, Array]:
        left, _, rounds_left = carry
        taken = recover(left)
        left = _minus(left, taken)
        size = jnp.where(_is_finite(left), _size(left), jnp.inf)
        return (
            left,
            size,
            jnp.where(jnp.minimum(size, 4 * _size(taken)) > negligible, rounds_left - 1, 0),
        )

    return lax.while_loop(lambda c: c[2] > 0, shrink, (vector, negligible, jnp.int32(rounds)))[:2]


def _minus(left: Pair, right: Pair) -> Pair:
    return left[0] - right[0], left[1] - right[1]


def _size(vector: Pair) -> Float[Array, ""]:
    """The Euclidean norm, which XLA computes faster than the largest entry."""
    return jnp.sqrt(sum(jnp.sum(part * part) for part in vector))


def _is_finite(vector: Pair) -> Bool[Array, ""]:
    return jnp.isfinite(_size(vector))
