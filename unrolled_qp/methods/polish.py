"""Newton's method on the active set, which takes a nearly optimal point to rounding error.

An interior point is only as near a weakly active limit as the square root of its gap, and has no
multiplier that is exactly zero. A certificate needs both.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from unrolled_qp.methods.base import Problem
from unrolled_qp.problem.residuals import Iterate, dual_residual, evaluate
from unrolled_qp.problem.standard import FAR, Point, Range


def polish_step(problem: Problem, iterate: Iterate) -> Iterate:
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
    loose = jnp.asarray(1e-14 if x.dtype == jnp.float64 else 1e-5, x.dtype)
    factor = problem.kkt.factor_closely(
        jnp.where(is_pinned, FAR, loose), jnp.where(is_held, loose, FAR), least_a=1000 * loose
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
