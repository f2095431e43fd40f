"""IRWA (Burke, Curtis, Wang and Wang, "Iterative Reweighted Linear Least Squares for Exact Penalty
Subproblems on Product Sets").

    minimise  x'Px/2 + q'x + weight' distance(Lx, bounds)

Each step replaces every distance by a parabola above its smoothed value, and minimises those. As in
ADMM, the constraints are the rows of C and then any bounds on x.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from unrolled_qp.methods.base import Method, Problem
from unrolled_qp.methods.constraints import constraint_bounds, constraint_values, penalty_weights
from unrolled_qp.problem.residuals import Iterate, dual_residual, evaluate, largest_magnitude
from unrolled_qp.problem.standard import Point, split

_SIGMA = {"float64": 1e-8, "float32": 1e-4}  # the proximal weight on x
_MOST_RAISED = 2.0**40
# A smoothing far below the dual residual would lock wrong rows to their bounds.
_MOST_AHEAD = 0.01


class Parameters(eqx.Module):
    epsilon: Float[Array, ""]  # the first smoothing
    eta: Float[Array, ""]  # the factor by which it shrinks
    threshold: Float[Array, ""]  # M and gamma of the test for shrinking it
    gamma: Float[Array, ""]
    equality_price: Float[Array, ""]  # the first penalty weights
    inequality_price: Float[Array, ""]


class IRWAState(eqx.Module):
    iterate: Iterate
    unclipped: Iterate  # its x may leave the bounds, and its multipliers have any sign
    shrunk: Float[Array, ""]  # the smoothing, as a share of the first
    raised: Float[Array, " constraints"]  # the penalty weights, as multiples of the first


class IRWA(Method):
    """Iteratively reweighted least squares on the l1 relaxation. It factors on every step.

    A policy returns `IRWA.Parameters`, whose fields are the constants of `IRWARule`.
    """

    default_max_iter: ClassVar[int] = 20_000
    patience: ClassVar[int] = 500

    def init(self, problem: Problem, start: Iterate) -> IRWAState:
        ones = jnp.ones_like(constraint_bounds(problem).lower)
        return IRWAState(start, start, jnp.ones((), ones.dtype), ones)

    def step(self, problem: Problem, state: IRWAState, parameters: Parameters) -> IRWAState:
        last, bounds = state.unclipped, constraint_bounds(problem)
        rounding = jnp.finfo(problem.q.dtype).eps
        t = constraint_values(problem, last)
        v, slack = t - bounds.clip(t), jnp.minimum(t - bounds.lower, bounds.upper - t)

        first = jnp.where(bounds.is_fixed, parameters.equality_price, parameters.inequality_price)
        weight = jnp.minimum(first * state.raised, penalty_weights(problem))
        # A row inside its bounds gets the flattest parabola that is still above its distance.
        level = jnp.maximum(parameters.epsilon * state.shrunk, 100 * rounding)
        epsilon = jnp.clip(2 * slack, level, 1 / rounding)
        smoothed = jnp.hypot(v, epsilon)
        now = _minimise(problem, last, weight / smoothed, v)

        short = parameters.threshold * smoothed ** (1 + 2 * parameters.gamma)
        is_short_step = jnp.all(jnp.abs(constraint_values(problem, now) - t) <= short)
        iterate = evaluate(problem, problem.admissible(now.point))
        is_ahead = level < _MOST_AHEAD * largest_magnitude(dual_residual(problem, iterate))
        shrunk = jnp.where(is_short_step & ~is_ahead, parameters.eta * state.shrunk, state.shrunk)
        raised = _next_raise(state.raised, jnp.abs(v) / smoothed, is_short_step)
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
    (dx, dy), _ = problem.kkt.factor_data_dependent(a, 1 / w_rows).solve_refined(
        -r, y / w_rows - v_rows
    )
    z_box = w_box * (v_box + dx) if problem.has_bounds else last.point.z_box
    return evaluate(problem, Point(x + dx, y + dy, z_box))


def _next_raise(raised: Array, multiplier_share: Array, is_short_step: Array) -> Array:
    """Keeps each weight a little above its multiplier. One far above would only slow its row."""
    factor = jnp.where(
        multiplier_share > 0.9, 2, jnp.where(is_short_step & (multiplier_share < 0.1), 0.5, 1)
    )
    return jnp.clip(factor * raised, 1, _MOST_RAISED)
