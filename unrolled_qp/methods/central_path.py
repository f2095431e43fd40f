"""From a solution back onto the central path, where each slack times its multiplier is a level."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.methods.base import Problem
from unrolled_qp.methods.primal_dual import SIGNS, Newton, Regularisation, Sides, Variables
from unrolled_qp.problem.residuals import evaluate
from unrolled_qp.problem.standard import Point

_MOST_STEPS = 100
# The relative step after which Newton's method leaves only rounding error.
_LAST_STEP = {"float64": 1e-6, "float32": 3e-3}


class _Search(NamedTuple):
    variables: Variables
    delta: Float[Array, ""]
    steps: Int32[Array, ""]
    has_arrived: Bool[Array, ""]


def centre(
    problem: Problem, solution: Point, level: Float[Array, ""], is_wanted: Bool[Array, ""]
) -> tuple[Variables, Bool[Array, ""]]:
    """The last iterate, and whether it is on the path. A problem without an interior has none."""
    sides, dtype = Sides.of(problem), problem.q.dtype
    level = jnp.maximum(level, jnp.finfo(dtype).eps)
    weights = Regularisation.of(dtype)
    # A lower weight would let rounding move x along directions that nothing determines.
    weights = weights._replace(least=weights.first / 100)

    def step(last: _Search) -> _Search:
        now = last.variables
        newton = Newton.at(problem, now, evaluate(problem, now.point(sides)), last.delta, level)
        direction, error = newton.direction(level - now.primal * now.dual)
        moved = now.advance(direction, now.step_length(direction, 0.9))
        change = jnp.maximum(abs(direction.primal / now.primal), abs(direction.dual / now.dual))
        has_arrived = (change.max() < _LAST_STEP[dtype.name]) & (error < weights.rises_above)
        delta = weights.after(last.delta, error)
        return _Search(now.unless_failed(moved, error), delta, last.steps + 1, has_arrived)

    start = _near_path(problem, solution, level)
    end = lax.while_loop(
        lambda last: is_wanted & ~last.has_arrived & (last.steps < _MOST_STEPS),
        step,
        _Search(start, jnp.asarray(weights.first, dtype), jnp.int32(0), jnp.array(False)),
    )
    return end.variables, end.has_arrived


def _near_path(problem: Problem, solution: Point, level: Float[Array, ""]) -> Variables:
    """Gives each pair the level as its product, and keeps its difference."""
    sides, multipliers = Sides.of(problem), jnp.append(solution.z_box, solution.v)
    t = jnp.append(solution.x, evaluate(problem, solution).products.Cx)
    activity = jnp.maximum(SIGNS * multipliers[None], 0) + SIGNS * (t[None] - sides.bounds)

    def positive_part(value: Array) -> Array:
        larger = (jnp.abs(value) + jnp.hypot(value, 2 * jnp.sqrt(level))) / 2
        return jnp.where(value > 0, larger, level / larger)

    dual = positive_part(activity)
    if problem.penalty is not None:
        room = positive_part(sides.penalty[None] - activity)
        share = sides.penalty[None] / (dual + room)
        dual = jnp.concatenate([share * dual, share * room])
    pairs = (jnp.where(sides.exists, pair, 1) for pair in (level / dual, dual))
    return Variables(solution.x, jnp.where(sides.is_equality, multipliers, 0), *pairs)
