"""Equilibration: the problem in units in which its data and its solution are of order one.

Every factor is a power of two. Scaling then adds no rounding error, so bounds and penalties hold
exactly in the caller's units, and it is locally constant, so derivatives can ignore it.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from unrolled_qp.definitions.constants import (
    FAR,
    INFINITE_BOUND,
    LARGE_X,
    LEAST_UNIT,
    LEAST_UNIT_SHARE,
    UNIT_HEADROOM,
)
from unrolled_qp.problem.bounds import uncrossed
from unrolled_qp.problem.equilibration import (
    Equilibration,
    equilibrate_matrices,
    inverse_root,
    power_of_two,
)
from unrolled_qp.problem.linear_parts import units_of_parts
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.standard import Backend, Matrices, Problem, Range, Scaling, split


def equilibrate(qp: QP, matrices: Backend, penalty: Float[Array, " m"] | None) -> Problem[Backend]:
    """`qp`, whose P and C `matrices` holds, in standard form with entries of order one."""
    q, (rows, box) = lax.stop_gradient((qp.q, _ranges(qp)))
    constant = lax.stop_gradient(matrices)
    of_matrices = equilibrate_matrices(constant, q, rows.lower)
    of_matrices = _with_linear_parts(constant, of_matrices, q, rows, box)
    D, E, root, unit = _factors(of_matrices, q, rows, box)
    is_void = of_matrices.is_empty & (rows.lower <= 0) & (rows.upper >= 0)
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
        rows=_scaled_range(rows.without(scaling.is_void), E),
        box=_scaled_range(box, 1 / D),
        penalty=None if penalty is None else _scaled_bound(penalty, cost / E),
        scaling=scaling,
        inequalities=qp.h.size,
        has_bounds=qp.lb is not None or qp.ub is not None,
    )


def _ranges(qp: QP) -> tuple[Range, Range]:
    h_lower = jnp.full_like(qp.h, -jnp.inf) if qp.h_lower is None else uncrossed(qp.h_lower, qp.h)
    ub = jnp.full_like(qp.q, jnp.inf) if qp.ub is None else qp.ub
    lb = jnp.full_like(qp.q, -jnp.inf) if qp.lb is None else uncrossed(qp.lb, ub)
    return Range(jnp.append(h_lower, qp.b), jnp.append(qp.h, qp.b)), Range(lb, ub)


def _with_linear_parts(
    matrices: Matrices, of_matrices: Equilibration, q: Array, rows: Range, box: Range
) -> Equilibration:
    D, E, curvature, _ = of_matrices
    extents = jnp.concatenate([each.extent for each in _scaled_ranges(of_matrices, rows, box)])
    units = units_of_parts(matrices, curvature, jnp.abs(D * q), extents)
    of_variables, of_rows = split(units, q.size)
    return of_matrices._replace(D=D * of_variables, E=E / of_rows)


def _scaled_ranges(of_matrices: Equilibration, rows: Range, box: Range) -> tuple[Range, Range]:
    """Of the variables, and of the rows that are not empty."""
    D, E, _, is_empty = of_matrices
    return _scaled_range(box, 1 / D), _scaled_range(rows, E).without(is_empty)


def _factors(of_matrices: Equilibration, q: Array, rows: Range, box: Range) -> tuple[Array, ...]:
    """D, E, the square root of the cost's factor, and the common factor in D."""
    D, E, curvature, is_empty = of_matrices
    typical_P, slope = curvature.mean(), jnp.abs(D * q).max()
    ranges = _scaled_ranges(of_matrices, rows, box)
    unit = _unit_of_x(ranges, unconstrained=jnp.where(typical_P > 0, slope / typical_P, FAR))
    root = inverse_root(jnp.maximum(typical_P * unit**2, slope * unit))
    return D * unit, jnp.where(is_empty, 1, E / unit), root, unit


def _unit_of_x(ranges: tuple[Range, ...], unconstrained: Array) -> Array:
    """A common factor for all variables, which the matrices cannot tell.

    The constraints keep x at least `nearest` from zero, and the cost alone has its minimum about
    `unconstrained` away. A linear cost has none, and takes x as far as the bounds allow.
    """
    nearest = farthest = jnp.zeros_like(unconstrained)
    for bounds in ranges:
        nearest = jnp.maximum(nearest, jnp.maximum(bounds.lower, -bounds.upper).max(initial=0))
        farthest = jnp.maximum(farthest, bounds.extent.max(initial=0))
    size = jnp.maximum(nearest, jnp.where(unconstrained < FAR, unconstrained, farthest))
    share = LEAST_UNIT_SHARE.of(unconstrained.dtype)
    least = jnp.maximum(share * jnp.minimum(farthest, 1), LEAST_UNIT.of(unconstrained.dtype))
    unit = jnp.where(nearest > LARGE_X, nearest / LARGE_X, jnp.clip(UNIT_HEADROOM * size, least, 1))
    return power_of_two(jnp.where(size > 0, unit, 1), 1)


def _scaled_range(bounds: Range, factor: Array) -> Range:
    return Range(_scaled_bound(bounds.lower, factor), _scaled_bound(bounds.upper, factor))


def _scaled_bound(bound: Array, factor: Array) -> Array:
    infinite = jnp.abs(bound) >= INFINITE_BOUND
    return jnp.where(infinite, jnp.where(bound > 0, FAR, -FAR).astype(bound.dtype), bound * factor)
