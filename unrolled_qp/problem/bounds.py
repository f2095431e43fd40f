"""Bounds that cross by rounding alone, and so stand for one number: the upper bound."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from unrolled_qp.definitions.constants import BOUND_ROUNDING
from unrolled_qp.problem.arrays import float_widths
from unrolled_qp.problem.tracing import is_sharded, is_traced

PAIRS = ("lb", "ub"), ("h_lower", "h")


def uncrossed(lower: Any, upper: Any, rounded_to: Any = None) -> Any:
    """`lower`, moved onto `upper` where it exceeds that by rounding. It keeps its own derivative.

    `rounded_to` is the precision in which the bounds were given, if they have been widened since.
    """
    share = BOUND_ROUNDING.of(rounded_to or lower.dtype)
    xp: Any = jnp if is_traced((lower, upper)) or is_sharded(lower) or is_sharded(upper) else np
    lower, upper = xp.asarray(lower), xp.asarray(upper)
    is_crossed = lower > upper
    own, other = xp.where(is_crossed, lower, 0), xp.where(is_crossed, upper, 0)  # so no inf - inf
    is_near = is_crossed & (own - other <= share * xp.maximum(abs(other), 1))
    if xp is jnp:
        other = lax.stop_gradient(other) + (own - lax.stop_gradient(own))
    return xp.where(is_near, other, lower)


def widened_uncrossed(
    arrays: dict[str, Any], given: dict[str, Any], pairs: Any = PAIRS
) -> dict[str, Any]:
    """Mends float64 bounds that were `given` in float32, which the solver could no longer tell."""
    mended = dict(arrays)
    for low, high in pairs:
        lower, upper = arrays.get(low), arrays.get(high)
        was_narrow = 4 in (*float_widths(given.get(low)), *float_widths(given.get(high)))
        if was_narrow and lower is not None and upper is not None and lower.dtype == np.float64:
            mended[low] = uncrossed(lower, upper, np.dtype(np.float32))
    return mended
