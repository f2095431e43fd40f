"""The driver that takes a fixed number of steps, and can be differentiated through them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray

from unrolled_qp.engine import arguments
from unrolled_qp.engine.batching import programs
from unrolled_qp.engine.core import backends
from unrolled_qp.engine.core.preparation import is_valid, prepare, raise_invalid
from unrolled_qp.engine.core.reporting import report
from unrolled_qp.engine.path import Path, path_through
from unrolled_qp.engine.status.termination import check_termination
from unrolled_qp.engine.status.tolerance import Tolerance, default_tolerances
from unrolled_qp.methods.base import Problem, iterate_of
from unrolled_qp.policies import holding
from unrolled_qp.problem import integers
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.residuals import Iterate
from unrolled_qp.problem.solution import Solution, Status
from unrolled_qp.problem.standard import Point
from unrolled_qp.problem.tracing import is_tracing
from unrolled_qp.solvers.catalogue import SolverLike, resolve
from unrolled_qp.solvers.solver import Solver, SolverState, advance, begin, drawn
from unrolled_qp.solvers.start import is_own


class _Run(NamedTuple):
    """A problem, and how far a solver has got with it."""

    qp: QP
    penalty: Float[Array, " m"] | None
    state: Point | SolverState
    steps: Int32[Array, ""]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Options:
    steps: int
    through_policy: bool
    return_path: bool


def unroll(
    qp: QP | Path,
    solver: SolverLike = "flexqp",
    *,
    steps: int = 15,
    warm_start: Any = None,
    penalty: Any = None,
    key: PRNGKeyArray | None = None,
    through_policy: bool = False,
    return_path: bool = False,
) -> Any:
    """Every iterate of `steps` steps, as a `Solution` with a leading axis of that length.

    It can be differentiated with respect to the problem, the penalty, the warm start and the
    solver's weights. Each iterate has the status that `solve` would give it by default.

    Args:
        qp: One problem. Use `jax.vmap` for a batch. Given an earlier call's `Path` in its place,
            the solver goes on exactly where that ended, with the memory of its method and policy.
        solver: A `Solver`, a built-in name or the path of a saved solver. It has no fallback here.
        steps: How many to take, whether or not the problem is solved before. It is static.
        warm_start: As in `solve`.
        penalty: As in `solve`.
        key: Draws the weights of a stochastic solver. Others ignore it.
        through_policy: Whether to give the true derivative of the steps. By default a built-in
            policy's inputs count as constants, which trains better.
        return_path: Whether to return a pair: the iterates, and their `Path` with its residuals,
            which the functions of `losses` take.
    """
    options = _Options(integers.positive("steps", steps), bool(through_policy), bool(return_path))
    solver = resolve(solver)
    solver = drawn(solver, arguments.keys_for(solver, key, ()))
    run = (_continued if isinstance(qp, Path) else _begun)(qp, solver, warm_start, penalty)
    solver = backends.on(backends.resolved(solver.backend, run.qp), solver)
    if is_tracing((run, solver)):
        programs.make_room()
        return _traced(run, solver, options)
    found = programs.call(_unroll, run, solver, options)
    if int((found[0] if return_path else found).status[0]) == Status.INVALID:
        raise_invalid(run.qp, run.penalty)
    return found


def own_guess(solver: Solver, qp: QP) -> Any:
    """A learned start has only an active set, which takes no part in unrolled steps."""
    return solver.start(qp) if is_own(solver.start) else None


def iterates(
    solver: Solver, problem: Problem, first: SolverState, steps: int, is_large: bool
) -> tuple[SolverState, Iterate]:
    """The last state, and the equilibrated iterates after each step, stacked.

    The backward pass of a large problem takes each step again, and so keeps one factor at a time.
    """

    def step(state: SolverState, _: None) -> tuple[SolverState, Iterate]:
        state = advance(solver, problem, state)
        return state, iterate_of(solver.method, problem, state.method)

    body = jax.checkpoint(step, prevent_cse=False) if is_large else step
    return lax.scan(body, first, length=steps)


def _begun(qp: Any, solver: Solver, warm_start: Any, penalty: Any) -> _Run:
    arguments.require_single(qp, "unroll")
    start = own_guess(solver, qp) if warm_start is None else warm_start
    none: Any = np.int32(0)
    return _Run(qp, arguments.row_penalties(qp, penalty), arguments.starting_point(qp, start), none)


def _continued(path: Any, solver: Solver, warm_start: Any, penalty: Any) -> _Run:
    if path._end is None:
        raise ValueError("Only a path from unroll(..., return_path=True) can be continued.")
    if warm_start is not None or penalty is not None:
        raise ValueError("A path goes on from its end, with its own penalty. Leave those out.")
    arguments.require_single(path._end.qp, "unroll")
    return path._end


def _unroll(run: _Run, solver: Solver, options: _Options) -> Any:
    valid = is_valid(run.qp, run.penalty, solver.backend)
    # Zeros replace bad data, so that no NaN reaches a gradient that problems share.
    qp = jax.tree.map(lambda array: jnp.where(valid, array, 0), run.qp)
    penalty = None if run.penalty is None else jnp.where(valid, run.penalty, 1)
    guess = run.state if isinstance(run.state, Point) else None
    problem, start = prepare(qp, penalty, guess, solver.backend)
    with holding.following(options.through_policy):
        first = begin(solver, problem, start)
        if isinstance(run.state, SolverState):
            _require_like(first, run.state)
            first, start = run.state, iterate_of(solver.method, problem, run.state.method)
        last, steps = iterates(solver, problem, first, options.steps, backends.is_large(qp))
    tolerance = Tolerance.of(problem, *jnp.array(default_tolerances(qp.q.dtype), qp.q.dtype))

    def describe(iterate: Iterate, count: Array) -> Solution:
        status = check_termination(problem, iterate, tolerance).status
        status = jnp.where(valid, status, jnp.int32(Status.INVALID))
        is_finite = valid & (status != Status.NUMERICAL_ERROR)
        return report(qp, problem, iterate, status, count, reliable_gradient=is_finite)

    counts = run.steps + jnp.arange(1, options.steps + 1, dtype=jnp.int32)
    found = jax.vmap(describe)(steps, counts)
    if not options.return_path:
        return found
    end = run._replace(state=last, steps=counts[-1])
    return found, path_through(problem, start, steps, None, end)


def _require_like(own: SolverState, given: SolverState) -> None:
    shapes = (jax.tree.flatten(jax.tree.map(jnp.shape, state)) for state in (own, given))
    if next(shapes) != next(shapes):
        raise ValueError(
            "The path is that of another kind of solver. Give the solver that began it, with the "
            "same or other weights."
        )


_traced = jax.jit(_unroll)  # so that a known structure is not traced again
