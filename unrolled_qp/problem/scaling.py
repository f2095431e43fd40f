"""Equilibration (Ruiz, "A scaling algorithm to equilibrate both rows and columns norms").

Every factor is a power of two. Scaling then adds no rounding error, so bounds and penalties hold
exactly in the caller's units, and it is locally constant, so derivatives can ignore it.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.standard import FAR, Backend, Matrices, Point, Problem, Range
from unrolled_qp.problem.validation import INFINITE_BOUND

_MAX_PASSES = 10


class Scaling(eqx.Module):
    """The scaled problem has matrices `cost * D P D` and `E C D`, and variables `x / D`."""

    D: Float[Array, " n"]
    E: Float[Array, " m"]
    cost: Float[Array, ""]

    def apply(self, point: Point) -> Point:
        return Point(
            point.x / self.D, point.v * self.cost / self.E, point.z_box * self.cost * self.D
        )

    def undo(self, point: Point) -> Point:
        return Point(
            point.x * self.D, point.v * self.E / self.cost, point.z_box / (self.cost * self.D)
        )


def equilibrate(
    qp: QP, matrices: Backend, penalty: Float[Array, " m"] | None
) -> tuple[Problem[Backend], Scaling]:
    """`qp`, whose P and C `matrices` holds, in standard form with entries of order one."""
    D, E, root = _ruiz(*lax.stop_gradient((matrices, qp.q)), qp.h.size + qp.b.size)
    cost = root * root
    h_lower = jnp.full_like(qp.h, -jnp.inf) if qp.h_lower is None else qp.h_lower
    lb = jnp.full_like(qp.q, -jnp.inf) if qp.lb is None else qp.lb
    ub = jnp.full_like(qp.q, jnp.inf) if qp.ub is None else qp.ub
    problem = Problem(
        kkt=matrices.scaled(D * root, E / root),
        q=cost * D * qp.q,
        rows=Range(_limit(jnp.append(h_lower, qp.b), E), _limit(jnp.append(qp.h, qp.b), E)),
        box=Range(_limit(lb, 1 / D), _limit(ub, 1 / D)),
        penalty=None if penalty is None else _limit(penalty, cost / E),
        inequalities=qp.h.size,
        has_bounds=qp.lb is not None or qp.ub is not None,
    )
    return problem, Scaling(D, E, cost)


class _Pass(NamedTuple):
    D: Array
    E: Array
    typical_P: Array
    changed: Array
    number: Array


def _ruiz(matrices: Matrices, q: Float[Array, " n"], m: int) -> tuple[Array, Array, Array]:
    """D, E and the square root of the cost's factor."""
    # Normalising the rows and P first makes the result independent of their units.
    ones = jnp.ones_like(q)
    in_P, _, in_rows = matrices.largest_terms(ones, jnp.ones(m, q.dtype))
    curvature = _inverse_root(in_P.max()) ** 2

    def balance(last: _Pass) -> _Pass:
        D, E = last.D, last.E
        in_P, in_columns, in_rows = matrices.largest_terms(D, E)
        by_column = _inverse_root(D * jnp.maximum(curvature * in_P, in_columns))
        by_row = _inverse_root(E * in_rows)
        changed = jnp.any(by_column != 1) | jnp.any(by_row != 1)
        return _Pass(D * by_column, E * by_row, jnp.mean(D * in_P), changed, last.number + 1)

    start = _Pass(ones, _power(in_rows, -1), in_P.mean(), jnp.array(True), jnp.int32(0))
    D, E, typical_P, _, _ = lax.while_loop(
        lambda last: last.changed & (last.number < _MAX_PASSES), balance, start
    )
    return D, E, _inverse_root(jnp.maximum(typical_P, jnp.abs(D * q).max()))


def _inverse_root(size: Array) -> Array:
    return _power(size, -0.5)


def _power(size: Array, exponent: float) -> Array:
    """A power of two near `size ** exponent`; one where the size is zero or not finite."""
    info = jnp.finfo(size.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    bias = info.maxexp - 1
    # Reading and writing the exponent's bits is exact, which exp2 and log2 are not.
    log = (lax.bitcast_convert_type(size, integer) >> info.nmant) - bias
    power = jnp.floor(exponent * log.astype(size.dtype)).astype(integer)
    power = jnp.clip(power, -bias // 3, bias // 3)
    factor = lax.bitcast_convert_type((power + bias) << info.nmant, size.dtype)
    return jnp.where((size > 0) & (size < jnp.inf), factor, 1)


def _limit(limit: Array, factor: Array) -> Array:
    infinite = jnp.abs(limit) >= INFINITE_BOUND
    return jnp.where(infinite, jnp.where(limit > 0, FAR, -FAR).astype(limit.dtype), limit * factor)
