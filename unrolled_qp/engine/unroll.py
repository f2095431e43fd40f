"""The driver that takes a fixed number of steps, and can be differentiated through them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from unrolled_qp.engine import arguments
from unrolled_qp.engine.core import backends
from unrolled_qp.engine.core.preparation import Prepared, is_valid, prepare, raise_invalid
from unrolled_qp.engine.core.reporting import report
from unrolled_qp.engine.status.termination import check_termination
from unrolled_qp.engine.status.tolerance import Tolerance, default_tolerances
from unrolled_qp.problem import integers
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.residuals import Iterate
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.problem.standard import Point
from unrolled_qp.problem.tracing import is_traced
from unrolled_qp.solvers.catalogue import SolverLike, resolve
from unrolled_qp.solvers.solver import Solver, SolverState, advance, begin, drawn
from unrolled_qp.solvers.start import is_own


def unroll(
    qp: QP,
    solver: SolverLike = "flexqp",
    *,
    steps: int = 15,
    warm_start: Any = None,
    penalty: Any = None,
    key: PRNGKeyArray | None = None,
) -> Solution:
    """Every iterate of `steps` steps, as a `Solution` with a leading axis of that length.

    It can be differentiated with respect to the problem, the penalty, the warm start and the
    solver's weights. Each iterate has the status that `solve` would give it by default.

    Args:
        qp: One problem. Use `jax.vmap` for a batch.
        solver: A `Solver`, a built-in name or the path of a saved solver. It has no fallback here.
        steps: How many to take, whether or not the problem is solved before. It is static.
        warm_start: As in `solve`.
        penalty: As in `solve`.
        key: Draws the weights of a stochastic solver. Others ignore it.
    """
    arguments.require_single(qp, "unroll")
    steps = integers.positive("steps", steps)
    penalty = arguments.row_penalties(qp, penalty)
    solver = resolve(solver)
    solver = backends.on(backends.resolved(solver.backend, qp), solver)
    solver = drawn(solver, arguments.keys_for(solver, key, ()))
    start = arguments.starting_point(
        qp, own_guess(solver, qp) if warm_start is None else warm_start
    )
    path = _unroll(qp, penalty, start, solver, steps)
    if not is_traced(path) and int(path.status[0]) == Status.INVALID:
        raise_invalid(qp, penalty)
    return path


def own_guess(solver: Solver, qp: QP) -> Any:
    """A learned start has only an active set, which takes no part in unrolled steps."""
    return solver.start(qp) if is_own(solver.start) else None


def iterates(solver: Solver, prepared: Prepared, steps: int, is_large: bool) -> Iterate:
    """The equilibrated iterates after each step, stacked.

    The backward pass of a large problem takes each step again, and so keeps one factor at a time.
    """

    def step(state: SolverState, _: None) -> tuple[SolverState, Iterate]:
        state = advance(solver, prepared.problem, state)
        return state, state.method.iterate

    first = begin(solver, prepared.problem, prepared.start)
    body = jax.checkpoint(step, prevent_cse=False) if is_large else step
    return lax.scan(body, first, length=steps)[1]


@functools.partial(jax.jit, static_argnames="steps")
def _unroll(
    qp: QP, penalty: Float[Array, " m"] | None, start: Point, solver: Solver, steps: int
) -> Solution:
    valid = is_valid(qp, penalty, solver.backend)
    # Zeros replace bad data, so that no NaN reaches a gradient that problems share.
    qp = jax.tree.map(lambda array: jnp.where(valid, array, 0), qp)
    penalty = None if penalty is None else jnp.where(valid, penalty, 1)
    problem, _ = prepared = prepare(qp, penalty, start, solver.backend)
    tolerance = Tolerance.of(problem, *jnp.array(default_tolerances(qp.q.dtype), qp.q.dtype))

    def describe(iterate: Iterate, count: Array) -> Solution:
        status = check_termination(problem, iterate, tolerance).status
        status = jnp.where(valid, status, jnp.int32(Status.INVALID))
        is_finite = valid & (status != Status.NUMERICAL_ERROR)
        return report(qp, problem, iterate, status, count, reliable_gradient=is_finite)

    counts = jnp.arange(1, steps + 1, dtype=jnp.int32)
    return jax.vmap(describe)(iterates(solver, prepared, steps, backends.is_large(qp)), counts)
