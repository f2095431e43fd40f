"""IRWA (Burke, Curtis, Wang and Wang, "Iterative Reweighted Linear Least Squares for Exact Penalty
Subproblems on Product Sets").

    minimise  x'Px/2 + q'x + price' distance(Lx, limits)

Each step replaces every distance by a parabola above its smoothed value, and minimises those. As in
ADMM, the limits are the rows of C and then any bounds.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from unrolled_qp.methods.base import Method, Problem
from unrolled_qp.methods.limits import limits_of, prices_of, values_of
from unrolled_qp.problem.residuals import Iterate, dual_residual, evaluate, largest_magnitude
from unrolled_qp.problem.standard import Point, split

_SIGMA = {"float64": 1e-8, "float32": 1e-4}  # holds a variable that nothing else does
_MOST_RAISED = 2.0**40
# A smoothing far below the dual residual would lock wrong rows to their limits.
_MOST_AHEAD = 0.01


class Parameters(eqx.Module):
    epsilon: Float[Array, ""]  # the first smoothing
    eta: Float[Array, ""]  # the factor by which it shrinks
    threshold: Float[Array, ""]  # M and gamma of the test for shrinking it
    gamma: Float[Array, ""]
    equality_price: Float[Array, ""]  # the first prices
    inequality_price: Float[Array, ""]


class IRWAState(eqx.Module):
    iterate: Iterate
    unclipped: Iterate  # its x may leave the bounds, and its multipliers have any sign
    shrunk: Float[Array, ""]  # the smoothing, as a share of the first
    raised: Float[Array, " limits"]  # the prices, as multiples of the first


class IRWA(Method):
    """Iteratively reweighted least squares on the l1 relaxation. It factors on every step.

    A policy returns `IRWA.Parameters`, whose fields are the constants of `IRWARule`.
    """

    default_max_iter: ClassVar[int] = 20_000
    patience: ClassVar[int] = 500

    def init(self, problem: Problem, start: Iterate) -> IRWAState:
        ones = jnp.ones_like(limits_of(problem).lower)
        return IRWAState(start, start, jnp.ones((), ones.dtype), ones)

    def step(self, problem: Problem, state: IRWAState, parameters: Parameters) -> IRWAState:
        last, limits = state.unclipped, limits_of(problem)
        rounding = jnp.finfo(problem.q.dtype).eps
        t = values_of(problem, last)
        v, slack = t - limits.clip(t), jnp.minimum(t - limits.lower, limits.upper - t)

        first = jnp.where(limits.is_fixed, parameters.equality_price, parameters.inequality_price)
        price = jnp.minimum(first * state.raised, prices_of(problem))
        # A row inside its limits gets the flattest parabola that is still above its distance.
        level = jnp.maximum(parameters.epsilon * state.shrunk, 100 * rounding)
        epsilon = jnp.clip(2 * lax.stop_gradient(slack), level, 1 / rounding)
        smoothed = jnp.hypot(v, epsilon)
        now = _minimise(problem, last, price / smoothed, v)

        short = parameters.threshold * smoothed ** (1 + 2 * parameters.gamma)
        has_settled = jnp.all(jnp.abs(values_of(problem, now) - t) <= short)
        iterate = evaluate(problem, problem.admissible(now.point))
        is_ahead = level < _MOST_AHEAD * largest_magnitude(dual_residual(problem, iterate))
        shrunk = jnp.where(has_settled & ~is_ahead, parameters.eta * state.shrunk, state.shrunk)
        raised = _next_raise(state.raised, jnp.abs(v) / smoothed, has_settled)
        return IRWAState(iterate, now, shrunk, raised)

    Parameters: ClassVar = Parameters


def _minimise(problem: Problem, last: Iterate, w: Array, v: Array) -> Iterate:
    """Of the cost plus `w (L dx + v)^2 / 2`. The multipliers are the parabolas' slopes."""
    x, y, m = last.point.x, last.point.v, problem.rows.lower.size
    (w_rows, w_box), (v_rows, v_box) = split(w, m), split(v, m)
    a = jnp.full_like(x, _SIGMA[x.dtype.name])
    r = dual_residual(problem, last) - last.point.z_box
    if problem.has_bounds:
        a, r = a + w_box, r + w_box * v_box
    (dx, dy), _ = problem.kkt.factor_closely(a, 1 / w_rows).solve_refined(-r, y / w_rows - v_rows)
    z_box = w_box * (v_box + dx) if problem.has_bounds else last.point.z_box
    return evaluate(problem, Point(x + dx, y + dy, z_box))


def _next_raise(raised: Array, share_paid: Array, has_settled: Array) -> Array:
    """Keeps each price a little above its multiplier. One far above would only slow its row."""
    factor = jnp.where(share_paid > 0.9, 2, jnp.where(has_settled & (share_paid < 0.1), 0.5, 1))
    return jnp.clip(factor * raised, 1, _MOST_RAISED)
