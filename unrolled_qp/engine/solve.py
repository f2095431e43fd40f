"""The driver that runs a solver to a tolerance."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from unrolled_qp.engine import arguments, loop
from unrolled_qp.engine.catalogue import SolverLike, resolve
from unrolled_qp.engine.groups import in_groups
from unrolled_qp.engine.preparation import is_valid, prepare, raise_invalid, report
from unrolled_qp.engine.solver import Solver
from unrolled_qp.engine.termination import Tolerance, judge
from unrolled_qp.problem.arrays import is_traced
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.residuals import evaluate
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.problem.standard import Point


def solve(
    qp: QP,
    solver: SolverLike = None,
    *,
    eps_abs: Any = None,
    eps_rel: Any = None,
    max_iter: Any = None,
    warm_start: Any = None,
    penalty: Any = None,
    fallback: bool = True,
) -> Solution:
    """Solves one problem. `jax.jit(jax.vmap(solve))` solves a batch on the tuned path.

    Args:
        qp: The problem.
        solver: A `Solver`, a built-in name or the path of a saved solver.
        eps_abs, eps_rel: The residuals and the duality gap must each be at most
            `eps_abs + eps_rel * size`. By default 1e-6 and 1e-9, or 1e-4 and 1e-5 in float32.
        max_iter: The most steps, those of the fallback included.
        warm_start: A `Solution` or an `x` to start from.
        penalty: Lets rows be violated at this price per unit: a number, or one for each row of
            G and then of A. `inf` keeps a row hard.
        fallback: Whether the interior-point method finishes what the solver does not solve
            within its budget.

    Raises:
        ValueError: For bad data. Under `jit` or `vmap` that problem ends `INVALID` instead.
    """
    arguments.require_single(qp, "solve")
    solver = resolve(solver)
    fallback = fallback and solver.method.needs_fallback
    if max_iter is None:
        with_fallback = solver.budget + loop.FALLBACK.method.default_max_iter
        max_iter = with_fallback if fallback else solver.method.default_max_iter
    data = _Data(qp, arguments.row_penalties(qp, penalty), arguments.starting_point(qp, warm_start))
    tolerances = arguments.tolerances(qp, eps_abs, eps_rel)
    options = _Options(solver, *tolerances, arguments.step_limit(max_iter))
    solution = _compiled_solve(fallback, data, options)
    if not is_traced(solution) and int(solution.status) == Status.INVALID:
        raise_invalid(qp, data.penalty)
    return solution


class _Data(NamedTuple):
    qp: QP
    penalty: Float[Array, " m"] | None
    start: Point | None


class _Options(NamedTuple):
    solver: Solver
    eps_abs: Float[Array, ""]
    eps_rel: Float[Array, ""]
    max_iter: Int32[Array, ""]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(fallback: bool, data: _Data, options: _Options) -> Solution:
    solve_one = functools.partial(_solve_one, fallback)
    # An accelerator is best kept busy with the whole batch at once.
    return (in_groups(solve_one) if jax.default_backend() == "cpu" else solve_one)(data, options)


@_solve.defjvp
def _refuse_derivative(fallback: bool, primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "solve has no derivative. Differentiate through unroll, or pass the problem through "
        "jax.lax.stop_gradient."
    )


_compiled_solve = jax.jit(_solve, static_argnums=0)


@functools.partial(jax.jit, static_argnums=0)
def _solve_one(fallback: bool, data: _Data, options: _Options) -> Solution:
    # XLA makes slower code of weights that it knows as constants.
    solver = lax.optimization_barrier(options.solver)
    prepared = prepare(*data, solver.backend)
    problem, scaling, start = prepared
    tolerance = Tolerance.of(scaling, options.eps_abs, options.eps_rel)

    verdict = judge(problem, start, tolerance)
    valid = is_valid(data.qp, data.penalty, solver.backend)
    verdict = verdict._replace(status=jnp.where(valid, verdict.status, jnp.int32(Status.INVALID)))
    progress = loop.Progress(start.point, verdict, jnp.int32(0))

    limit = jnp.minimum(options.max_iter, solver.budget) if fallback else options.max_iter
    progress = loop.run(solver, problem, tolerance, start, progress, limit)
    used_fallback = jnp.array(False)
    if fallback:
        progress, used_fallback = loop.fall_back(
            problem, tolerance, start, progress, options.max_iter
        )
    point, (status, _), iterations = progress
    return report(data.qp, prepared, evaluate(problem, point), status, iterations, used_fallback)
