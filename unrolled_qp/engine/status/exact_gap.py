"""The duality gap, to more digits than its terms have.

With `eps_rel=0` and a huge objective, the tolerance can be below the rounding of an ordinary sum.
Each factor is then split into a leading part with few digits and a rest, as in Ozaki et al.,
"Error-free transformations of matrix multiplication". Sums of products of leading parts are exact.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import CANCELLATION_ROUNDING, FAR, LEADING_LEVELS
from unrolled_qp.problem.equilibration import power_of_two
from unrolled_qp.problem.residuals import largest_magnitude
from unrolled_qp.problem.standard import Point, Problem


def is_gap_below(problem: Problem, point: Point, limit: Array) -> Bool[Array, ""]:
    """Whether the gap is certainly at most `limit`. That is not known if some row is soft."""
    x, no_rows = point.x, jnp.zeros_like(point.v)
    entries = problem.kkt.largest_terms(jnp.ones_like(x), no_rows).Px
    high_P = jax.tree.map(lambda values: _leading(values, entries), problem.kkt)
    low_P, high_x = jax.tree.map(jnp.subtract, problem.kkt, high_P), _leading(x, x)
    exact_Px, *small_Px = (
        P.multiply(part, no_rows).Px
        for P, part in ((high_P, high_x), (high_P, x - high_x), (low_P, x))
    )
    multipliers = jnp.append(point.z_box, point.v)
    bounds = jnp.append(problem.box.at(point.z_box), problem.rows.at(point.v))

    exact, rest = jnp.zeros_like(limit), [x * part for part in small_Px]
    for left, right in ((x, exact_Px), (x, problem.q), (multipliers, bounds)):
        high_left, high_right = _leading(left, left), _leading(right, right)
        exact, lost = _two_sum(exact, jnp.sum(high_left * high_right))
        rest += [high_left * (right - high_right), (left - high_left) * right, lost[None]]
    small = jnp.concatenate(rest)
    rounding = CANCELLATION_ROUNDING * jnp.finfo(x.dtype).eps * jnp.abs(small).sum()
    return jnp.all(problem.penalties == FAR) & (jnp.abs(exact + small.sum()) + rounding <= limit)


def _leading(values: Array, like: Float[Array, " k"]) -> Array:
    """The nearest of few levels, which reach up to the largest entry of `like`."""
    step = 2 * power_of_two(largest_magnitude(like), 1) / LEADING_LEVELS.of(like.dtype)
    return jnp.round(values / step) * step


def _two_sum(left: Array, right: Array) -> tuple[Array, Array]:
    """The rounded sum, and what rounding took from it (Knuth)."""
    total = left + right
    share = total - left
    return total, (left - (total - share)) + (right - share)
