"""Factors for the rows and variables that give P and C entries of order one.

Ruiz's method ("A scaling algorithm to equilibrate both rows and columns norms") levels the largest
entries in a few passes. On a sparse matrix many scalings do that, and it stops at one near the
caller's units. If those are far apart, the mean entries are levelled first, by Sinkhorn's method.
That is slow, but has one solution whatever the units.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import (
    LARGEST_SCALE,
    RUIZ_PASSES,
    SINKHORN_PASSES,
    SINKHORN_TOLERANCE,
    SMALLEST_SCALE,
    UNEVEN_COLUMNS,
    UNEVEN_SPREAD,
)
from unrolled_qp.problem.branching import revised
from unrolled_qp.problem.standard import Matrices, Products, split


class Equilibration(NamedTuple):
    D: Float[Array, " n"]
    E: Float[Array, " m"]
    curvature: Float[Array, " n"]  # the largest entry in each row of D P D
    is_empty: Bool[Array, " m"]


def equilibrate_matrices(
    matrices: Matrices, x: Float[Array, " n"], v: Float[Array, " m"]
) -> Equilibration:
    """Powers of two, which hardly depend on the caller's units. x and v give shapes."""
    ones = jnp.ones_like(x), jnp.ones_like(v)
    given = matrices.largest_terms(*ones)
    first = _ruiz(matrices, ones[0], given)

    def again(last: Equilibration, is_wanted: Array) -> Equilibration:
        D = _sinkhorn(matrices, last, is_wanted)
        return _ruiz(matrices, D, matrices.largest_terms(D, last.E))

    is_uneven = (_spread(first.D) > UNEVEN_SPREAD) | (_spread(first.curvature) > UNEVEN_SPREAD**2)
    return revised(is_uneven | (_spread(given.Ctv) > UNEVEN_COLUMNS), again, first)


def _spread(sizes: Array) -> Array:
    return sizes.max() / jnp.where(sizes > 0, sizes, jnp.inf).min()


class _Pass(NamedTuple):
    D: Array
    E: Array
    curvature: Array
    changed: Array
    number: Array


def _ruiz(matrices: Matrices, D: Array, largest_terms: Products) -> Equilibration:
    # Normalising the rows and P first makes the result independent of their units.
    in_P, _, in_rows = largest_terms
    weight = inverse_root((D * in_P).max()) ** 2

    def level(last: _Pass) -> _Pass:
        D, E = last.D, last.E
        in_P, in_columns, in_rows = matrices.largest_terms(D, E)
        by_column = inverse_root(D * jnp.maximum(weight * in_P, in_columns))
        by_row = inverse_root(E * in_rows)
        changed = jnp.any(by_column != 1) | jnp.any(by_row != 1)
        return _Pass(D * by_column, E * by_row, D * in_P, changed, last.number + 1)

    start = _Pass(D, power_of_two(in_rows, -1), in_P, jnp.array(True), jnp.int32(0))
    end = lax.while_loop(lambda last: last.changed & (last.number < RUIZ_PASSES), level, start)
    return Equilibration(end.D, end.E, end.curvature, in_rows == 0)


def _sinkhorn(matrices: Matrices, start: Equilibration, is_wanted: Array) -> Float[Array, " n"]:
    """The D with which the nonzeros of each row and column can have a mean magnitude of one."""
    magnitudes = jax.tree.map(jnp.abs, matrices)
    ones = jnp.ones_like(start.D), jnp.ones_like(start.E)
    in_P, in_columns, in_rows = jax.tree.map(jnp.sign, magnitudes).multiply(*ones)
    weight = inverse_root(start.curvature.max()) ** 2

    def ratio(wanted: Array, actual: Array) -> Array:
        return jnp.where((actual > 0) & (actual < jnp.inf), wanted / actual, 1)

    def level(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        factors, last_change, _, passes = carry
        D, E = split(factors, start.D.size)
        Px, Ctv, Cx = magnitudes.multiply(D, E)
        by_column = ratio(in_P + in_columns, D * (weight * Px + Ctv))
        # Three quarters of the last change, in logarithms, speed up the drift along a sparse chain.
        momentum = jnp.sqrt(last_change * jnp.sqrt(last_change))
        change = jnp.sqrt(jnp.append(by_column, ratio(in_rows, E * Cx))) * momentum
        return factors * change, change, jnp.abs(change - 1).max() > SINKHORN_TOLERANCE, passes + 1

    first = jnp.append(start.D, start.E), jnp.append(*ones), is_wanted, jnp.int32(0)
    factors, *_ = lax.while_loop(lambda c: c[2] & (c[3] < SINKHORN_PASSES), level, first)
    D = factors[: start.D.size]
    # The matrices leave a common factor open, so the caller's units set it.
    return power_of_two(D / jnp.exp(jnp.log(D).mean()), 1)


def inverse_root(size: Array) -> Array:
    return power_of_two(size, -0.5)


def power_of_two(size: Array, exponent: float) -> Array:
    """A power of two near `size ** exponent`; one where the size is zero or not finite."""
    info = jnp.finfo(size.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    bias = info.maxexp - 1
    # Reading and writing the exponent's bits is exact, which exp2 and log2 are not.
    log = (lax.bitcast_convert_type(size, integer) >> info.nmant) - bias
    power = jnp.floor(exponent * log.astype(size.dtype)).astype(integer)
    lowest, highest = (
        int(math.log2(end.of(size.dtype))) for end in (SMALLEST_SCALE, LARGEST_SCALE)
    )
    power = jnp.clip(power, lowest, highest)
    factor = lax.bitcast_convert_type((power + bias) << info.nmant, size.dtype)
    return jnp.where((size > 0) & (size < jnp.inf), factor, 1)
