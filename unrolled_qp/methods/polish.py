"""Newton's method on the active set, which takes a nearly optimal point to rounding error.

An interior point is only as near a weakly active limit as the square root of its gap, and has no
multiplier that is exactly zero. A certificate needs both.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.kkt.system import safeguards
from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.residuals import Iterate, dual_residual, evaluate
from unrolled_qp.problem.standard import FAR, Point, Range

_FALL = {"float64": 0.05, "float32": 0.4}


def polish_step(problem: Problem, iterate: Iterate, number: Int32[Array, ""]) -> Iterate:
    """Guesses which limits hold, and solves with those as equalities and without the others.

    The result need not be admissible: a wrong sign or a crossed bound corrects the next guess.
    """
    x, v, z_box = iterate.point.x, iterate.point.v, iterate.point.z_box
    is_pinned, bound, _ = _guess(x, z_box, problem.box)
    is_held, limit, force = _guess(iterate.products.Cx, v, problem.rows)
    pays = is_held & (jnp.abs(force) >= problem.penalties)
    is_held &= ~pays

    x, z_box = jnp.where(is_pinned, bound, x), jnp.where(is_pinned, z_box, 0)
    v = jnp.where(is_held, v, jnp.where(pays, jnp.sign(force) * problem.penalties, 0))
    guess = evaluate(problem, Point(x, v, z_box))

    # The proximal terms pick the nearest of many solutions, which keeps the multipliers' signs.
    # Their weight starts safe for a singular system, and falls for an ill-conditioned one.
    loose = safeguards(x.dtype).floor * _FALL[x.dtype.name] ** number.astype(x.dtype)
    factor = problem.kkt.factor_closely(
        jnp.where(is_pinned, FAR, loose), jnp.where(is_held, loose, FAR)
    )
    (dx, dv), _ = factor.solve_refined(
        -dual_residual(problem, guess), jnp.where(is_held, limit - guess.products.Cx, 0)
    )

    x, v = jnp.where(is_pinned, x, x + dx), jnp.where(is_held, v + dv, v)
    products = problem.kkt.multiply(x, v)
    z_box = jnp.where(is_pinned, -(products.Px + problem.q + products.Ctv), 0)
    return Iterate(Point(x, v, z_box), products)


def _guess(
    value: Float[Array, " k"], multiplier: Float[Array, " k"], limits: Range
) -> tuple[Bool[Array, " k"], Float[Array, " k"], Float[Array, " k"]]:
    """Whether the multiplier outweighs the distance to a limit, which limit, and by how much."""
    above, below = multiplier + (value - limits.upper), multiplier + (value - limits.lower)
    is_active = (above > 0) | (below < 0) | limits.is_fixed
    limit = jnp.where(above > 0, limits.upper, limits.lower)
    return is_active, limit, jnp.where(above > 0, above, below)
