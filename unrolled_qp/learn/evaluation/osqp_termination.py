"""Counting steps by OSQP's own, looser test. It is for comparisons, and never sets a status."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from unrolled_qp.engine.core.plan import Plan, Task
from unrolled_qp.engine.core.preparation import prepare
from unrolled_qp.methods import admm
from unrolled_qp.methods.base import Method, Problem, State, iterate_of
from unrolled_qp.methods.constraints import (
    constraint_bounds,
    constraint_multipliers,
    constraint_values,
    joined,
)
from unrolled_qp.problem.residuals import Iterate, dual_residual, gap_terms, largest_magnitude
from unrolled_qp.solvers.solver import SolverState, advance, begin, drawn


def steps_to_pass(task: Task, plan: Plan) -> tuple[Bool[Array, ""], Int32[Array, ""]]:
    """Whether the plan's fallback solver passes the test, and after how many steps it stops."""
    assert plan.fallback is not None
    problem, start = prepare(task.qp, None, None, plan.backend)
    solver = drawn(plan.fallback, task.key)

    def step(last: tuple[SolverState, Array, Array]) -> tuple[SolverState, Array, Array]:
        state = advance(solver, problem, last[0])
        found = _iterate_and_z(solver.method, problem, state.method)
        return state, _passes(problem, plan, *found), last[2] + 1

    first = begin(solver, problem, start), jnp.array(False), task.iterations
    return lax.while_loop(lambda last: ~last[1] & (last[2] < plan.max_iter), step, first)[1:]


def _iterate_and_z(method: Method, problem: Problem, state: State) -> tuple[Iterate, Array]:
    """The iterate and ADMM's splitting variable z. Other methods get z = clip(Cx + v)."""
    if isinstance(state, admm.ADMMState):
        return state.unclipped, state.z
    iterate = iterate_of(method, problem, state)
    unprojected = constraint_values(problem, iterate) + constraint_multipliers(problem, iterate)
    return iterate, constraint_bounds(problem).clip(unprojected)


def _passes(problem: Problem, plan: Plan, iterate: Iterate, z: Array) -> Bool[Array, ""]:
    """OSQP's test, unscaled: |residual| < eps_abs + eps_rel * its largest term, in max norms."""
    scaling, bounds = problem.scaling, constraint_bounds(problem)
    value = constraint_values(problem, iterate)
    row_units = jnp.where(bounds.is_free, 0, joined(problem, 1 / scaling.E, scaling.D))
    dual_terms = iterate.products.Px, problem.q, iterate.products.Ctv + iterate.point.z_box
    quadratic, linear, of_rows, of_bounds = (term.sum() for term in gap_terms(problem, iterate))
    terms = quadratic, linear, of_rows + of_bounds

    def norms(unit: Array, residual: Array, *parts: Array) -> Array:
        sizes = jnp.stack([largest_magnitude(unit * part) for part in parts])
        return jnp.stack([largest_magnitude(unit * residual), sizes.max()])

    residuals, sizes = jnp.column_stack(
        [
            norms(row_units, value - z, value, z),
            norms(1 / (scaling.cost * scaling.D), dual_residual(problem, iterate), *dual_terms),
            norms(1 / scaling.cost, quadratic + linear + of_rows + of_bounds, *terms),
        ]
    )
    return jnp.all(residuals < plan.eps_abs + plan.eps_rel * sizes)
