"""Relaxed ADMM, with a penalty and a relaxation of its own for each constraint.

    minimise  x'Px/2 + q'x + penalty' distance(z, bounds)   subject to   Lx = z

The constraints are the rows of C and then any bounds on x, so L is C above the identity. See Lin,
Goulart and Furieri, "Learning Over-Relaxation Policies for ADMM", equation 3.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.definitions.constants import FAR, STATIC_REGULARISATION
from unrolled_qp.kkt.system import KKT, Factor
from unrolled_qp.methods.base import Problem
from unrolled_qp.methods.constraints import (
    constraint_bounds,
    constraint_multipliers,
    constraint_values,
    joined,
    penalty_weights,
)
from unrolled_qp.methods.reuse import Factors, Kept, ReusingMethod
from unrolled_qp.problem.residuals import Iterate, dual_residual, evaluate, largest_magnitude
from unrolled_qp.problem.standard import Point, Range, split

_SIGMA = 1e-6  # the proximal weight on x, and the rho of a row without bounds


class Parameters(eqx.Module):
    rho: Float[Array, " #constraints"]
    alpha: Float[Array, " #constraints"]  # relaxation, in (0, 2)
    alpha_x: Float[Array, ""]  # that of x


class Observation(eqx.Module):
    """In the method's units. The norms are infinity norms."""

    above_lower: Float[Array, " constraints"]  # z - lower
    below_upper: Float[Array, " constraints"]  # upper - z
    residual: Float[Array, " constraints"]  # Lx - z
    multiplier: Float[Array, " constraints"]
    row_norm: Float[Array, " constraints"]
    is_equality: Bool[Array, " constraints"]
    primal_norm: Float[Array, ""]
    dual_norm: Float[Array, ""]
    primal_size: Float[Array, ""]  # of the largest term in that residual
    dual_size: Float[Array, ""]
    solve_error: Float[Array, ""]  # the residual of the last linear solve


class Units(NamedTuple):
    """The parameters apply to the problem with matrices `cost * D P D` and `E L D`."""

    D: Float[Array, " n"]
    E: Float[Array, " constraints"]
    cost: Float[Array, ""]


class ADMMState(eqx.Module):
    iterate: Iterate
    unclipped: Iterate  # its x may leave the bounds, which only z keeps to
    previous: Iterate  # `unclipped` before the last step
    z: Float[Array, " constraints"]
    units: Units
    row_norm: Float[Array, " constraints"]
    kept: Kept  # whose one vector of penalties is rho
    solve_error: Float[Array, ""]  # the residual of the last linear solve


class ADMM(ReusingMethod):
    """Relaxed ADMM on the equilibrated problem. It factors only when rho changes.

    A policy returns `ADMM.Parameters(rho, alpha, alpha_x)`: the penalty and the relaxation of the
    constraints, as one number or one for each row and bound, and the relaxation of x.

    Attributes:
        refactor_ratio: If given, rho and the factor stay as they are until the policy asks for a
            rho that is more than so many times larger or smaller in some constraint.
    """

    def units(self, problem: Problem) -> Units:
        ones = jnp.ones_like(problem.q), jnp.ones_like(constraint_bounds(problem).lower)
        return Units(*ones, jnp.ones((), problem.q.dtype))

    def init(self, problem: Problem, start: Iterate) -> ADMMState:
        units, z = self.units(problem), constraint_values(problem, start)
        in_rows = problem.kkt.largest_terms(units.D, jnp.zeros_like(start.point.v)).Cx
        row_norm = units.E * joined(problem, in_rows, units.D)
        kept, error = Kept.nothing(problem, (z,)), jnp.zeros((), z.dtype)
        return ADMMState(start, start, start, z, units, row_norm, kept, error)

    def step(self, problem: Problem, state: ADMMState, parameters: Parameters) -> ADMMState:
        x, y, z = state.unclipped.point.x, constraint_multipliers(problem, state.unclipped), state.z
        sigma, rho = _safeguarded(problem, state.units, parameters.rho)
        (rho,) = state.kept.chosen((rho,), self.refactor_ratio)

        # 1. Solve the KKT system. Solving for the change corrects the last step's rounding.
        dx, dy, kept, error = _solve_kkt(problem, state, sigma, rho)

        # 2. Relax.
        x = x + parameters.alpha_x * dx
        y_hat = y + parameters.alpha * dy

        # 3. Project.
        z, y = _proximal_step(problem, z, y_hat, rho)

        return _next_state(problem, state, x, z, y, kept, error)

    def observe(self, problem: Problem, state: ADMMState) -> Observation:
        (D, E, cost), now, bounds = state.units, state.unclipped, constraint_bounds(problem)
        value, z = (
            jnp.where(bounds.is_free, 0, E * v) for v in (constraint_values(problem, now), state.z)
        )
        dual_terms = now.products.Px, problem.q, now.products.Ctv + now.point.z_box
        return Observation(
            above_lower=jnp.minimum(E * (state.z - bounds.lower), FAR),
            below_upper=jnp.minimum(E * (bounds.upper - state.z), FAR),
            residual=value - z,
            multiplier=cost / E * constraint_multipliers(problem, now),
            row_norm=state.row_norm,
            is_equality=bounds.is_fixed,
            primal_norm=largest_magnitude(value - z),
            dual_norm=cost * largest_magnitude(D * dual_residual(problem, now)),
            primal_size=largest_magnitude(jnp.append(value, z)),
            dual_size=cost * largest_magnitude(jnp.stack([D * term for term in dual_terms])),
            solve_error=state.solve_error,
        )

    Parameters: ClassVar = Parameters


def _safeguarded(problem: Problem, units: Units, rho: Array) -> tuple[Array, Array]:
    """sigma and rho for the equilibrated problem. In the method's units they are kept safe."""
    least = STATIC_REGULARISATION.of(problem.q.dtype)
    sigma = max(_SIGMA, least)
    rho = jnp.where(constraint_bounds(problem).is_free, sigma, jnp.clip(rho, least, 1 / least))
    rho = rho.astype(units.E.dtype) * units.E**2 / units.cost
    of_rows, of_bounds = split(rho, problem.rows.lower.size)
    return sigma / (units.cost * units.D**2), joined(
        problem, problem.kkt.capped_penalty(of_rows), of_bounds
    )


def _solve_kkt(
    problem: Problem, state: ADMMState, sigma: Array, rho: Array
) -> tuple[Array, Array, Kept, Array]:
    """The change in x and y, the factor and the error. The bounds go into the diagonal.

    [ P + sigma     L'    ] [dx]     [ Px + q + L'y ]
    [     L     -1 / rho  ] [dy] = - [    Lx - z    ]
    """
    last, m = state.unclipped, problem.rows.lower.size
    rho_rows, rho_box = split(rho, m)
    r_rows, r_box = split(constraint_values(problem, last) - state.z, m)
    a, r = sigma, dual_residual(problem, last)
    if problem.has_bounds:
        of_bounds = jnp.where(problem.box.is_free, 0, rho_box)
        a, r = a + of_bounds, r + of_bounds * r_box
    factor, kept = state.kept.factor(problem.kkt, (rho,), (a, 1 / rho_rows), _decompose)
    dx, dy = solution = factor.solve(-r, -r_rows)
    if problem.has_bounds:
        dy = jnp.append(dy, rho_box * (r_box + dx))
    error = _solve_error(state.units, factor, solution, (r, r_rows))
    return dx, dy, kept, error


def _decompose(kkt: KKT, a: Array, d: Array) -> Factors:
    """With no static regularisation, since `_safeguarded` has done that in the method's units."""
    return kkt.decompose(a, d)


def _proximal_step(problem: Problem, z: Array, y_hat: Array, rho: Array) -> tuple[Array, Array]:
    """The proximal step z+ from z + y_hat / rho, and the multiplier y_hat - rho (z+ - z).

    For a hard constraint that is a projection. The multiplier is exactly zero between the bounds.
    """
    bounds = constraint_bounds(problem)
    y = y_hat - Range(rho * (bounds.lower - z), rho * (bounds.upper - z)).clip(y_hat)
    projected = bounds.clip(z + y_hat / rho)
    if problem.penalty is None:
        return projected, y
    capped = Range(-penalty_weights(problem), penalty_weights(problem)).clip(y)
    return projected + (y - capped) / rho, capped


def _next_state(
    problem: Problem, state: ADMMState, x: Array, z: Array, y: Array, kept: Kept, error: Array
) -> ADMMState:
    last, m = state.unclipped, problem.rows.lower.size
    v, z_box = split(y, m) if problem.has_bounds else (y, last.point.z_box)
    iterate = unclipped = evaluate(problem, Point(x, v, z_box))
    if problem.has_bounds:
        iterate = evaluate(problem, Point(problem.box.clip(x), v, z_box))
    return ADMMState(iterate, unclipped, last, z, state.units, state.row_norm, kept, error)


def _solve_error(units: Units, factor: Factor, solution: Any, residuals: Any) -> Float[Array, ""]:
    dual, primal = jax.tree.map(jnp.add, factor.apply(solution), residuals)
    scaled = jnp.append(units.cost * units.D * dual, split(units.E, primal.size)[0] * primal)
    return lax.stop_gradient(largest_magnitude(scaled))
