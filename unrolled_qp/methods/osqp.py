"""OSQP (Stellato et al., "OSQP: An Operator Splitting Solver for Quadratic Programs").

It is relaxed ADMM in units of its own, with tests that notice a problem without a solution. Its
rule for rho is a policy.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from unrolled_qp.definitions.constants import FAR
from unrolled_qp.methods.admm import ADMM, ADMMState, Units
from unrolled_qp.methods.base import Problem
from unrolled_qp.methods.constraints import (
    constraint_bounds,
    constraint_multipliers,
    constraint_values,
    joined,
    penalty_weights,
)
from unrolled_qp.problem.residuals import Iterate, largest_magnitude
from unrolled_qp.problem.standard import split

_SCALING_LIMIT = 1e4
_EPS_INFEASIBLE = 1e-4


class OSQP(ADMM):
    """`ADMM` with OSQP's scaling and its tests for a problem without a solution.

    A policy returns `ADMM.Parameters`.

    Attributes:
        scaling: The number of Ruiz passes on the caller's data, which may be zero.
        refactor_ratio: As in `ADMM`.
    """

    scaling: int = eqx.field(static=True, default=10, kw_only=True)

    def __check_init__(self) -> None:
        if type(self.scaling) is not int or self.scaling < 0:
            raise ValueError(f"scaling is {self.scaling!r}. Give a number of passes, zero or more.")

    def units(self, problem: Problem) -> Units:
        """Ruiz's method. Scaling ADMM's data is the same as scaling its penalties."""
        scaling = problem.scaling
        callers = Units(1 / scaling.D, joined(problem, 1 / scaling.E, scaling.D), 1 / scaling.cost)
        return lax.fori_loop(0, self.scaling, lambda _, units: _ruiz_pass(problem, units), callers)

    def sees_no_solution(self, problem: Problem, state: ADMMState) -> Bool[Array, ""]:
        """Without a solution, the change in a step tends to a certificate."""
        change = jax.tree.map(jnp.subtract, state.unclipped, state.previous)
        return _seems_infeasible(problem, change) | _seems_unbounded(problem, change)


def _ruiz_pass(problem: Problem, units: Units) -> Units:
    (D, E, cost), m = units, problem.rows.lower.size
    of_rows, of_bounds = split(E, m)
    in_P, in_columns, in_rows = problem.kkt.largest_terms(D, of_rows)
    if problem.has_bounds:
        in_columns = jnp.maximum(in_columns, jnp.where(problem.box.is_free, 0, of_bounds))
    E = E * lax.rsqrt(_limited(E * joined(problem, in_rows, D)))
    D = D * lax.rsqrt(_limited(D * jnp.maximum(cost * in_P, in_columns)))

    curvature = cost * jnp.mean(D * problem.kkt.largest_terms(D, of_rows).Px)
    slope = _limited(cost * largest_magnitude(D * problem.q))
    return Units(D, E, cost / _limited(jnp.maximum(curvature, slope)))


def _limited(norm: Array) -> Array:
    return jnp.where(norm < 1 / _SCALING_LIMIT, 1, jnp.minimum(norm, _SCALING_LIMIT))


def _seems_infeasible(problem: Problem, change: Iterate) -> Bool[Array, ""]:
    dy, hard = constraint_multipliers(problem, change), constraint_bounds(problem)
    hard = hard.without(penalty_weights(problem) < FAR)
    admissible, small = hard.admissible(dy), _EPS_INFEASIBLE * largest_magnitude(dy)
    residual = jnp.append(change.products.Ctv + change.point.z_box, dy - admissible)
    return (largest_magnitude(residual) < small) & (hard.support(admissible).sum() < -small)


def _seems_unbounded(problem: Problem, change: Iterate) -> Bool[Array, ""]:
    dx, moves = change.point.x, constraint_values(problem, change)
    drift = moves - constraint_bounds(problem).recession.clip(moves)
    small = _EPS_INFEASIBLE * largest_magnitude(dx)
    is_unstopped = largest_magnitude(jnp.append(change.products.Px, drift)) < small
    return is_unstopped & (jnp.sum(problem.q * dx) < -small)
