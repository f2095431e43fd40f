"""The regularised interior-point scheme of Bertoncini et al., "Reinforcement learning for online
hyperparameter tuning in convex quadratic programming", algorithm 2.1.

Each subproblem has a centre, three proximal weights and a barrier level. One step here is one
Newton step on it. All of these numbers are in the caller's units, as the paper scales nothing.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.methods.base import Method, Problem
from unrolled_qp.methods.primal_dual import SIGNS, Newton, Residuals, Sides, Variables, Weights
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.residuals import Iterate, evaluate, largest_magnitude

# Table 2.
_FIRST_DELTA, _LEAST_DELTA = (1, 10, 10), {"float64": 1e-12, "float32": 1e-6}
_KAPPA_NU, _THETA_NU = 0.2, 1.5
_XI, _KAPPA_EPSILON, _ALPHA_EPSILON = 1e-2, 0.5, 0.98
_FLOOR = 1e-7  # of nu and epsilon
_MOST_INNER_STEPS = 25

_STEP_FRACTION = 0.99


class Parameters(eqx.Module):
    decay: Float[Array, " 3"]  # of delta_x, delta_y and delta_z, from one subproblem to the next


class Observation(eqx.Module):
    primal: Float[Array, ""]  # the residuals of equation 13
    dual: Float[Array, ""]
    nu: Float[Array, ""]
    epsilon: Float[Array, ""]
    is_between_subproblems: Bool[Array, ""]  # only then does the next step read its parameters


class _Subproblem(NamedTuple):
    centre: Variables
    delta: Float[Array, " 3"]
    nu: Float[Array, ""]  # the barrier level
    epsilon: Float[Array, ""]  # the tolerance
    number: Int32[Array, ""]
    steps: Int32[Array, ""]


class RegularisedState(eqx.Module):
    iterate: Iterate
    variables: Variables
    residuals: Residuals  # of the original problem
    subproblem: _Subproblem
    is_between_subproblems: Bool[Array, ""]
    data_sizes: tuple[Float[Array, ""], Float[Array, ""]]  # the divisors of equation 13


class RegularisedInteriorPoint(Method):
    """The interior-point scheme of Bertoncini et al., a series of proximal subproblems.

    A policy returns `RegularisedInteriorPoint.Parameters(decay)`: the three factors by which the
    proximal weights fall from one subproblem to the next.
    """

    default_max_iter: ClassVar[int] = 2000
    patience: ClassVar[int] = 60

    def init(self, problem: Problem, start: Iterate) -> RegularisedState:
        sides, cost, dtype = Sides.of(problem), problem.scaling.cost, problem.q.dtype
        t = jnp.append(start.point.x, start.products.Cx)
        multipliers = jnp.append(start.point.z_box, start.point.v)
        s = jnp.maximum(SIGNS * (sides.bounds - t[None]), _units(problem)[None])
        z = jnp.minimum(jnp.maximum(SIGNS * multipliers[None], cost / s), sides.penalty[None] / 2)
        if problem.penalty is not None:
            room = sides.penalty[None] - z
            s, z = jnp.concatenate([s, cost / room]), jnp.concatenate([z, room])
        pairs = (jnp.where(sides.exists, pair, 1) for pair in (s, z))
        now = Variables(start.point.x, jnp.where(sides.is_equality, multipliers, 0), *pairs)

        residuals = Residuals.at(problem, now, evaluate(problem, now.point(sides)))
        one, none = jnp.ones((), dtype), jnp.int32(0)
        first = _Subproblem(now, jnp.array(_FIRST_DELTA, dtype), one, one, none, none)
        first = first._replace(epsilon=_XI * _distance(problem, first, now, residuals))
        return RegularisedState(start, now, residuals, first, jnp.array(False), _sizes(problem))

    def step(
        self, problem: Problem, state: RegularisedState, parameters: Parameters
    ) -> RegularisedState:
        sides, now = Sides.of(problem), state.variables
        following = _following(problem, state, parameters.decay)
        sub = select(state.is_between_subproblems, following, state.subproblem)

        # Equation 9, with the slacks eliminated.
        weights, nu = _weights(problem, sub), problem.scaling.cost * sub.nu
        proximal = state.residuals.proximal(sides, weights, sub.centre, now)
        newton = Newton.of(problem, now, proximal, weights, nu)
        direction, error = newton.direction(nu - now.primal * now.dual)
        moved = now.advance(direction, now.step_length(direction, _STEP_FRACTION))
        now = now.unless_failed(moved, error)

        iterate = evaluate(problem, now.point(sides))
        residuals = Residuals.at(problem, now, iterate)
        if problem.has_bounds or problem.penalty is not None:
            iterate = evaluate(problem, problem.admissible(iterate.point))
        sub = sub._replace(steps=sub.steps + 1)
        is_solved = _distance(problem, sub, now, residuals) <= sub.epsilon
        is_over = is_solved | (sub.steps >= _MOST_INNER_STEPS)
        return RegularisedState(iterate, now, residuals, sub, is_over, state.data_sizes)

    def observe(self, problem: Problem, state: RegularisedState) -> Observation:
        now, exists, units = state.variables, Sides.of(problem).exists[:2], _units(problem)[None]
        dual, of_sides, of_equalities = _in_callers_units(problem, state.residuals)
        margin, z = now.primal[:2] / units - of_sides, now.dual[:2] * units / problem.scaling.cost
        primal = jnp.append(of_equalities, jnp.where(exists, jnp.minimum(margin, z), 0))
        return Observation(
            primal=largest_magnitude(primal) / state.data_sizes[0],
            dual=largest_magnitude(dual) / state.data_sizes[1],
            nu=state.subproblem.nu,
            epsilon=state.subproblem.epsilon,
            is_between_subproblems=state.is_between_subproblems,
        )

    Parameters: ClassVar = Parameters


def _following(problem: Problem, state: RegularisedState, decay: Array) -> _Subproblem:
    _, delta, nu, epsilon, number, _ = state.subproblem
    # The paper's floor on nu serves its own test. Once that is in reach, ours needs a lower gap.
    residual = largest_magnitude(_in_callers_units(problem, state.residuals).joined())
    lower = jnp.clip(_KAPPA_NU * nu, jnp.finfo(nu.dtype).eps, _FLOOR)
    floor = jnp.where(residual < 10 * _FLOOR, lower, _FLOOR)
    damping = _ALPHA_EPSILON ** number.astype(nu.dtype)
    return _Subproblem(
        centre=state.variables,
        delta=jnp.maximum(decay.astype(nu.dtype) * delta, _LEAST_DELTA[nu.dtype.name]),
        nu=jnp.clip(jnp.minimum(_KAPPA_NU * nu, nu**_THETA_NU), floor, nu),
        epsilon=jnp.maximum(_KAPPA_EPSILON * damping * epsilon, _FLOOR),
        number=number + 1,
        steps=jnp.int32(0),
    )


def _distance(problem: Problem, sub: _Subproblem, now: Variables, residuals: Residuals) -> Array:
    """The norm of the right-hand side of equation 9."""
    sides = Sides.of(problem)
    proximal = residuals.proximal(sides, _weights(problem, sub), sub.centre, now)
    centrality = jnp.where(sides.exists, now.primal * now.dual / problem.scaling.cost - sub.nu, 0)
    terms = jnp.append(_in_callers_units(problem, proximal).joined(), centrality)
    return jnp.linalg.norm(lax.stop_gradient(terms))


def _units(problem: Problem) -> Float[Array, " n+m"]:
    """What the caller's unit of each variable and row measures in the equilibrated problem."""
    return jnp.append(1 / problem.scaling.D, problem.scaling.E)


def _weights(problem: Problem, sub: _Subproblem) -> Weights:
    D, cost, (x, y, z) = problem.scaling.D, problem.scaling.cost, sub.delta
    of_multipliers = _units(problem) ** 2 / cost
    return Weights(x * cost * D**2, y * of_multipliers, z * of_multipliers[None])


def _in_callers_units(problem: Problem, residuals: Residuals) -> Residuals:
    units, (dual, of_sides, of_equalities) = _units(problem), residuals
    dual = dual / (problem.scaling.cost * problem.scaling.D)
    return Residuals(dual, of_sides / units[None], of_equalities / units)


def _sizes(problem: Problem) -> tuple[Array, Array]:
    """The largest entry of the data in the primal residual, and in the dual one."""
    problem = lax.stop_gradient(problem)
    sides, D, E, cost = (
        Sides.of(problem),
        problem.scaling.D,
        problem.scaling.E,
        problem.scaling.cost,
    )
    in_P, _, in_rows = problem.kkt.largest_terms(1 / D, E)
    bounds = jnp.where(sides.exists[:2] | sides.is_equality[None], sides.bounds, 0)
    primal = jnp.append(in_rows / E, bounds / _units(problem)[None])
    dual = jnp.append(in_rows / E, jnp.maximum(in_P, jnp.abs(problem.q)) / (cost * D))
    return largest_magnitude(primal) + 1e-30, largest_magnitude(dual) + 1e-30
