"""Relaxed ADMM, with a penalty and a relaxation of its own for each limit.

    minimise  x'Px/2 + q'x + penalty' distance(z, limits)   subject to   Lx = z

The limits are the rows of C and then any bounds, so L is C above the identity. See Lin, Goulart and
Furieri, "Learning Over-Relaxation Policies for ADMM", equation 3.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from unrolled_qp.kkt.system import Factor, safeguards
from unrolled_qp.methods.base import Method, Problem
from unrolled_qp.methods.limits import joined, limits_of, multipliers_of, prices_of, values_of
from unrolled_qp.problem.branching import renewed
from unrolled_qp.problem.residuals import Iterate, dual_residual, evaluate, largest_magnitude
from unrolled_qp.problem.standard import FAR, Point, Range, split

_SIGMA = 1e-6  # holds x, and is the rho of a row without limits


class Parameters(eqx.Module):
    rho: Float[Array, " #limits"]
    alpha: Float[Array, " #limits"]  # relaxation, in (0, 2)
    alpha_x: Float[Array, ""]  # that of x


class Observation(eqx.Module):
    """In the method's units. The norms are infinity norms."""

    above_lower: Float[Array, " limits"]  # z - lower
    below_upper: Float[Array, " limits"]  # upper - z
    residual: Float[Array, " limits"]  # Lx - z
    multiplier: Float[Array, " limits"]
    row_norm: Float[Array, " limits"]
    is_equality: Bool[Array, " limits"]
    primal_norm: Float[Array, ""]
    dual_norm: Float[Array, ""]
    primal_size: Float[Array, ""]  # of the largest term in that residual
    dual_size: Float[Array, ""]
    solve_error: Float[Array, ""]  # the residual of the last linear solve


class Units(NamedTuple):
    """The parameters apply to the problem with matrices `cost * D P D` and `E L D`."""

    D: Float[Array, " n"]
    E: Float[Array, " limits"]
    cost: Float[Array, ""]


class _Factorisation(NamedTuple):
    rho: Float[Array, " limits"]  # what it was made for
    factors: tuple[Any, Array]


class ADMMState(eqx.Module):
    iterate: Iterate
    unclipped: Iterate  # its x may leave the bounds, which hold z alone
    previous: Iterate  # `unclipped` before the last step
    z: Float[Array, " limits"]
    units: Units
    row_norm: Float[Array, " limits"]
    factorisation: _Factorisation
    solve_error: Float[Array, ""]


class ADMM(Method):
    """Relaxed ADMM on the equilibrated problem. It factors only when rho changes.

    A policy returns `ADMM.Parameters(rho, alpha, alpha_x)`: the penalty and the relaxation of the
    limits, as one number or one for each row and bound, and the relaxation of x.
    """

    default_max_iter: ClassVar[int] = 20_000
    patience: ClassVar[int] = 2000

    def units(self, problem: Problem) -> Units:
        ones = jnp.ones_like(problem.q), jnp.ones_like(limits_of(problem).lower)
        return Units(*ones, jnp.ones((), problem.q.dtype))

    def init(self, problem: Problem, start: Iterate) -> ADMMState:
        constant = lax.stop_gradient(problem)
        units, z = self.units(constant), values_of(problem, start)
        in_rows = constant.kkt.largest_terms(units.D, start.point.v).Cx
        row_norm = units.E * joined(problem, in_rows, units.D)
        kinds = jax.eval_shape(lambda: constant.kkt.decompose(problem.q, problem.rows.lower))
        factors = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), kinds)
        none_yet = _Factorisation(jnp.zeros_like(z), factors)
        error = jnp.zeros((), z.dtype)
        return ADMMState(start, start, start, z, units, row_norm, none_yet, error)

    def step(self, problem: Problem, state: ADMMState, parameters: Parameters) -> ADMMState:
        last, z, m = state.unclipped, state.z, problem.rows.lower.size
        x, y = last.point.x, multipliers_of(problem, last)
        sigma, rho = _penalties(problem, state.units, parameters.rho)

        # A bound's row is eliminated into the diagonal. Solving for the change from (x, y) lets
        # each step correct the last one's rounding.
        rho_rows, rho_box = split(rho, m)
        r_rows, r_box = split(values_of(problem, last) - z, m)
        a, r = sigma, dual_residual(problem, last)
        if problem.has_bounds:
            stiffness = jnp.where(problem.box.is_free, 0, rho_box)
            a, r = a + stiffness, r + stiffness * r_box
        factor, factorisation = _factor(problem, a, 1 / rho_rows, rho, state)
        dx, dy = solution = factor.solve(-r, -r_rows)
        if problem.has_bounds:
            dy = jnp.append(dy, rho_box * (r_box + dx))

        x = x + parameters.alpha_x * dx
        z, y = _proximal_step(problem, z, y + parameters.alpha * dy, rho)

        v, z_box = split(y, m) if problem.has_bounds else (y, last.point.z_box)
        iterate = unclipped = evaluate(problem, Point(x, v, z_box))
        if problem.has_bounds:
            iterate = evaluate(problem, Point(problem.box.clip(x), v, z_box))
        error = _solve_error(state.units, factor, solution, (r, r_rows))
        return ADMMState(
            iterate, unclipped, last, z, state.units, state.row_norm, factorisation, error
        )

    def observe(self, problem: Problem, state: ADMMState) -> Observation:
        (D, E, cost), now, limits = state.units, state.unclipped, limits_of(problem)
        value, z = (jnp.where(limits.is_free, 0, E * v) for v in (values_of(problem, now), state.z))
        forces = now.products.Px, problem.q, now.products.Ctv + now.point.z_box
        return Observation(
            above_lower=jnp.minimum(E * (state.z - limits.lower), FAR),
            below_upper=jnp.minimum(E * (limits.upper - state.z), FAR),
            residual=value - z,
            multiplier=cost / E * multipliers_of(problem, now),
            row_norm=state.row_norm,
            is_equality=limits.is_fixed,
            primal_norm=largest_magnitude(value - z),
            dual_norm=cost * largest_magnitude(D * dual_residual(problem, now)),
            primal_size=largest_magnitude(jnp.append(value, z)),
            dual_size=cost * largest_magnitude(jnp.stack([D * force for force in forces])),
            solve_error=state.solve_error,
        )

    Parameters: ClassVar = Parameters


def _penalties(problem: Problem, units: Units, rho: Array) -> tuple[Array, Array]:
    """sigma and rho for the equilibrated problem. In the method's units they are kept safe."""
    floor = safeguards(problem.q.dtype).floor
    sigma = max(_SIGMA, floor)
    rho = jnp.where(limits_of(problem).is_free, sigma, jnp.clip(rho, floor, 1 / floor))
    rho = rho.astype(units.E.dtype) * units.E**2 / units.cost
    of_rows, of_bounds = split(rho, problem.rows.lower.size)
    return sigma / (units.cost * units.D**2), joined(
        problem, problem.kkt.stiffest(of_rows), of_bounds
    )


def _factor(
    problem: Problem, a: Array, d: Array, rho: Array, state: ADMMState
) -> tuple[Factor, _Factorisation]:
    kkt, diagonals, rho = lax.stop_gradient((problem.kkt, (a, d), rho))
    is_first = jnp.all(state.factorisation.rho == 0)
    is_due = is_first | jnp.any(rho != state.factorisation.rho)
    factors = renewed(is_due, lambda: kkt.decompose(*diagonals), state.factorisation.factors)
    return Factor(problem.kkt, a, d, *factors), _Factorisation(rho, factors)


def _proximal_step(problem: Problem, z: Array, force: Array, rho: Array) -> tuple[Array, Array]:
    """Moves z by `force / rho` within its limits, or beyond them at their price.

    The force that is left over is its multiplier, and is exactly zero inside the limits.
    """
    limits = limits_of(problem)
    y = force - Range(rho * (limits.lower - z), rho * (limits.upper - z)).clip(force)
    moved = limits.clip(z + force / rho)
    if problem.penalty is None:
        return moved, y
    paid = Range(-prices_of(problem), prices_of(problem)).clip(y)
    return moved + (y - paid) / rho, paid


def _solve_error(units: Units, factor: Factor, solution: Any, residuals: Any) -> Float[Array, ""]:
    dual, primal = jax.tree.map(jnp.add, factor.apply(solution), residuals)
    scaled = jnp.append(units.cost * units.D * dual, split(units.E, primal.size)[0] * primal)
    return lax.stop_gradient(largest_magnitude(scaled))
