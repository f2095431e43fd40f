"""Equilibration: the problem in units in which its data and its solution are of order one.

Every factor is a power of two. Scaling then adds no rounding error, so bounds and penalties hold
exactly in the caller's units, and it is locally constant, so derivatives can ignore it.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from unrolled_qp.problem.balancing import Balance, balance, inverse_root, power_of_two
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.standard import FAR, Backend, Problem, Range, Scaling
from unrolled_qp.problem.validation import INFINITE_BOUND

_LARGE = 2.0**6  # x is left alone between one and this size
# A smaller x is magnified. So that limits which are zero but for rounding stay negligible, its
# unit is at least a share of the farthest limit, and at least a constant.
_LEAST_UNIT = {"float64": (2.0**-20, 2.0**-30), "float32": (2.0**-6, 2.0**-24)}


def equilibrate(qp: QP, matrices: Backend, penalty: Float[Array, " m"] | None) -> Problem[Backend]:
    """`qp`, whose P and C `matrices` holds, in standard form with entries of order one."""
    q, (rows, box) = lax.stop_gradient((qp.q, _ranges(qp)))
    balanced = balance(lax.stop_gradient(matrices), q, rows.lower)
    D, E, root, unit = _factors(balanced, q, rows, box)
    is_void = balanced.is_empty & (rows.lower <= 0) & (rows.upper >= 0)
    scaling = Scaling(D, E, root * root, jnp.maximum(unit, 1), is_void)
    return scaled(qp, matrices, penalty, scaling)


def scaled(
    qp: QP, matrices: Backend, penalty: Float[Array, " m"] | None, scaling: Scaling
) -> Problem[Backend]:
    D, E, cost, root = scaling.D, scaling.E, scaling.cost, jnp.sqrt(scaling.cost)
    rows, box = _ranges(qp)
    return Problem(
        kkt=matrices.scaled(D * root, E / root),
        q=cost * D * qp.q,
        rows=_limits(rows.without(scaling.is_void), E),
        box=_limits(box, 1 / D),
        penalty=None if penalty is None else _limit(penalty, cost / E),
        scaling=scaling,
        inequalities=qp.h.size,
        has_bounds=qp.lb is not None or qp.ub is not None,
    )


def _ranges(qp: QP) -> tuple[Range, Range]:
    h_lower = jnp.full_like(qp.h, -jnp.inf) if qp.h_lower is None else qp.h_lower
    lb = jnp.full_like(qp.q, -jnp.inf) if qp.lb is None else qp.lb
    ub = jnp.full_like(qp.q, jnp.inf) if qp.ub is None else qp.ub
    return Range(jnp.append(h_lower, qp.b), jnp.append(qp.h, qp.b)), Range(lb, ub)


def _factors(balanced: Balance, q: Array, rows: Range, box: Range) -> tuple[Array, ...]:
    """D, E, the square root of the cost's factor, and the common factor in D."""
    D, E, curvature, is_empty = balanced
    typical_P, slope = curvature.mean(), jnp.abs(D * q).max()
    ranges = _limits(rows, E).without(is_empty), _limits(box, 1 / D)
    unit = _unit_of_x(ranges, pull=jnp.where(typical_P > 0, slope / typical_P, FAR))
    root = inverse_root(jnp.maximum(typical_P * unit**2, slope * unit))
    return D * unit, jnp.where(is_empty, 1, E / unit), root, unit


def _unit_of_x(ranges: tuple[Range, ...], pull: Array) -> Array:
    """A common factor for all variables, which the matrices cannot tell.

    The limits push x from zero by at least one distance, and the cost pulls it by about `pull`.
    A linear cost pulls it as far as the limits let it.
    """
    push = farthest = jnp.zeros_like(pull)
    for limits in ranges:
        push = jnp.maximum(push, jnp.maximum(limits.lower, -limits.upper).max(initial=0))
        finite = (jnp.where(abs(side) < FAR, abs(side), 0) for side in (limits.lower, limits.upper))
        farthest = jnp.maximum(farthest, jnp.maximum(*finite).max(initial=0))
    size = jnp.maximum(push, jnp.where(pull < FAR, pull, farthest))
    share, constant = _LEAST_UNIT[pull.dtype.name]
    least = jnp.maximum(share * jnp.minimum(farthest, 1), constant)
    unit = jnp.where(push > _LARGE, push / _LARGE, jnp.clip(2 * size, least, 1))
    return power_of_two(jnp.where(size > 0, unit, 1), 1)


def _limits(limits: Range, factor: Array) -> Range:
    return Range(_limit(limits.lower, factor), _limit(limits.upper, factor))


def _limit(limit: Array, factor: Array) -> Array:
    infinite = jnp.abs(limit) >= INFINITE_BOUND
    return jnp.where(infinite, jnp.where(limit > 0, FAR, -FAR).astype(limit.dtype), limit * factor)
