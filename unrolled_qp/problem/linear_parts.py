"""Units for the parts of a problem that P does not reach.

A part is a set of variables and rows that C links to each other, and to nothing else. Multiplying
its D by a number and dividing its E by the same leaves the matrices as they are. Only q and the
bounds can tell that number.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import LONGEST_PART, UNEVEN_DATA
from unrolled_qp.problem.branching import revised
from unrolled_qp.problem.equilibration import inverse_root, power_of_two
from unrolled_qp.problem.standard import Matrices, Problem, split


def units_of_parts(
    matrices: Matrices,
    curvature: Float[Array, " n"],
    slopes: Float[Array, " n"],
    extents: Float[Array, " n+m"],
) -> Float[Array, " n+m"]:
    """That number for each variable and row, from the equilibrated sizes of P, q and the bounds."""
    n, m = slopes.size, extents.size - slopes.size

    def find(ones: Array, is_wanted: Array) -> Array:
        seeds = jnp.pad(jnp.sign(curvature), (0, m)), jnp.pad(slopes, (0, m)), extents
        sizes, is_found = _largest_in_parts(matrices, jnp.stack(seeds), n, is_wanted)
        return jnp.where(is_found, _units(sizes, curvature.max(), n), ones)

    # The curved parts may have no slope and no bound, and then only their curvature can differ.
    gradients = jnp.stack([slopes.max(), curvature.max() * extents.max()])
    is_uneven = _are_far_apart(slopes) | _are_far_apart(extents) | _are_far_apart(gradients)
    return revised(jnp.any(curvature == 0) & is_uneven, find, jnp.ones_like(extents))


def without_cones(problem: Problem, x: Float[Array, " n"], is_wanted: Array) -> Float[Array, " n"]:
    """x with zeros in each part whose finite bounds are all zero, which keeps it feasible."""
    extents = jnp.append(problem.box.extent, problem.rows.extent)
    sizes, is_found = _largest_in_parts(problem.kkt, extents[None], x.size, is_wanted)
    return jnp.where(is_found & (sizes[0, : x.size] == 0), 0, x)


def _units(of_parts: Float[Array, "3 n+m"], curvature: Array, n: int) -> Float[Array, " n+m"]:
    curved, slopes, extents = of_parts
    # Slope over extent is a curvature, so a part with both gets that of the others.
    root, has_both = inverse_root(curvature), (slopes > 0) & (extents > 0)
    balanced = jnp.where((curved == 0) & has_both, inverse_root(slopes / extents) / root, 1)
    # A part with only one of them gets the size of the others.
    is_settled = (curved > 0) | has_both
    sizes = jnp.where(slopes > 0, slopes * balanced * root * root, extents)
    size = sizes[:n].max(where=is_settled[:n], initial=0)
    usual = jnp.where(size > 0, size, 1)
    alone = jnp.where(slopes > 0, usual / (slopes * root * root), extents / usual)
    return jnp.where(is_settled, balanced, power_of_two(alone, 1))


def _largest_in_parts(
    matrices: Matrices, sizes: Float[Array, "kinds n+m"], n: int, is_wanted: Array
) -> tuple[Float[Array, "kinds n+m"], Bool[Array, ""]]:
    """Each size replaced by the largest in its part. That fails if a part is too long a chain."""
    links = jax.tree.map(lambda values: (values != 0).astype(sizes.dtype), matrices)

    def nearby(sizes: Array) -> Array:
        _, of_variables, of_rows = links.largest_terms(*split(sizes, n))
        return jnp.append(of_variables, of_rows)

    def spread(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        last, _, passes = carry
        sizes = jnp.maximum(last, jax.vmap(nearby)(last))
        return sizes, jnp.any(sizes > last), passes + 1

    first = sizes, is_wanted, jnp.int32(0)
    sizes, changed, _ = lax.while_loop(lambda c: c[1] & (c[2] < LONGEST_PART), spread, first)
    return sizes, is_wanted & ~changed


def _are_far_apart(sizes: Array) -> Bool[Array, ""]:
    return jnp.any((sizes > 0) & (UNEVEN_DATA * sizes < sizes.max()))
