"""The main loop of SQP, for dense and staged programs alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray

from unrolled_qp.engine import arguments
from unrolled_qp.engine.solve import solve
from unrolled_qp.engine.status.termination import is_success
from unrolled_qp.nonlinear.model.base import Derivatives, Model
from unrolled_qp.nonlinear.sqp import derivative, iteration
from unrolled_qp.nonlinear.sqp.subproblems import Posed, Subproblems, recorded_subproblems
from unrolled_qp.nonlinear.sqp.termination import Tolerance
from unrolled_qp.problem.solution import Certificate, Solution, Status
from unrolled_qp.problem.standard import Point, split
from unrolled_qp.problem.tracing import is_traced
from unrolled_qp.solvers.catalogue import SolverLike, resolve
from unrolled_qp.solvers.solver import Solver, drawn

QPSolver = SolverLike | Callable[..., Solution]

_HESSIANS = ("exact", "gauss-newton")
_QP_TOLERANCE_FACTOR = 0.1  # a subproblem's tolerances, relative to those of SQP


class Outcome(eqx.Module):
    """The fields that `SQPSolution` and `Trajectory` share."""

    status: Int32[Array, " *batch"]
    objective: Float[Array, " *batch"]
    violation: Float[Array, " *batch"]
    iterations: Int32[Array, " *batch"]
    qp_iterations: Int32[Array, " *batch"]
    reliable_gradient: Bool[Array, " *batch"]
    _record: Posed | None = eqx.field(repr=False)

    def subproblems(self) -> Subproblems:
        """The recorded QPs, infeasible ones included. Call it outside `jit` and `vmap`."""
        return recorded_subproblems(self._record, self.iterations)

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)


class Options(eqx.Module):
    solver: Solver | None
    key: PRNGKeyArray | None
    tolerance: Tolerance
    max_iter: Int32[Array, ""]
    function: Callable[..., Solution] | None = eqx.field(static=True)  # replaces `solve`
    is_exact: bool = eqx.field(static=True)
    record_capacity: int | None = eqx.field(static=True)  # None if not recording

    def __init__(
        self,
        dtype: np.dtype,
        solver: QPSolver,
        eps_abs: Any,
        eps_rel: Any,
        max_iter: Any,
        hessian: str,
        key: PRNGKeyArray | None,
        record: bool,
    ) -> None:
        if hessian not in _HESSIANS:
            raise ValueError(f"hessian is {hessian!r}. Give one of {list(_HESSIANS)}.")
        if record and is_traced(max_iter):
            raise ValueError("record=True stores up to max_iter QPs, so that must be a constant.")
        self.function = solver if callable(solver) else None
        self.solver = None if callable(solver) else resolve(solver)
        is_stochastic = self.solver and arguments.keys_for(self.solver, key, ()) is not None
        self.key = key if is_stochastic else None
        self.tolerance = Tolerance(*arguments.tolerances(dtype, eps_abs, eps_rel))
        self.max_iter = arguments.step_limit(max_iter)
        self.is_exact = hessian == "exact"
        self.record_capacity = max(int(self.max_iter), 1) if record else None

    def solve(self, posed: Posed, index: Array) -> Solution:
        eps_abs, eps_rel = (_QP_TOLERANCE_FACTOR * eps for eps in self.tolerance)
        given: Any = {"eps_abs": eps_abs, "eps_rel": eps_rel, "penalty": posed.penalty}
        if self.function is not None:
            return self.function(posed.qp, warm_start=posed.warm_start, **given)
        assert self.solver is not None
        # With its weights drawn here, a stochastic solver runs in the fused kernel too.
        key = None if self.key is None else jax.random.fold_in(self.key, index)
        solver = drawn(self.solver, arguments.keys_for(self.solver, key, ()))
        return solve(posed.qp, solver, warm_start=posed.warm_start, **given)


class _Run(NamedTuple):
    state: iteration.State
    iterations: Int32[Array, ""]
    qp_iterations: Int32[Array, ""]
    record: Posed | None


def run(model: Model, start: Point, options: Options) -> tuple[Point, dict[str, Any]]:
    """The last point, and the fields of an `Outcome`."""
    fixed = lax.stop_gradient((model, start, options))
    state, iterations, qp_iterations, record = _iterate(*fixed)
    result = derivative.Result(state.point, is_success(state.status), state.cost_scale)
    model = derivative.stop_gradient_if_unsolved(model, result.is_solved)
    point = derivative.implicit_solution(model, result)
    cost, rows = model.values(point.x)
    is_invalid = state.status == Status.INVALID
    return jax.tree.map(lambda array: jnp.where(is_invalid, 0, array), point), {
        "status": state.status,
        "objective": jnp.where(is_invalid, jnp.nan, _stop_gradient_if_unsolved(cost, result)),
        "violation": jnp.where(
            is_invalid, jnp.nan, _stop_gradient_if_unsolved(model.violations(rows).sum(), result)
        ),
        "iterations": iterations,
        "qp_iterations": qp_iterations,
        "reliable_gradient": derivative.is_reliable(fixed[0], result),
        "_record": record,
    }


def _iterate(model: Model, start: Point, options: Options) -> _Run:
    def subproblem(state: iteration.State, convex: Derivatives) -> Posed:
        warm_start = _zero_step(state.point, model.inequalities)
        return Posed(
            iteration.pose(model, state, convex),
            model.penalty_weights(state.hard_weight),
            warm_start,
        )

    def is_running(last: _Run) -> Bool[Array, ""]:
        return (last.state.status == Status.MAX_ITER) & (last.iterations < options.max_iter)

    def step(last: _Run) -> _Run:
        convex = last.state.local.derivatives.convexified(last.state.damping)
        posed = subproblem(last.state, convex)
        solution = options.solve(posed, last.iterations)
        state = iteration.advance(
            model, last.state, convex, solution, options.tolerance, options.is_exact
        )
        record = last.record and jax.tree.map(
            lambda known, new: known.at[last.iterations].set(new), last.record, posed
        )
        return _Run(state, last.iterations + 1, last.qp_iterations + solution.iterations, record)

    first = iteration.begin(model, start, options.tolerance, options.is_exact)
    record = None
    if options.record_capacity is not None:
        shapes = jax.eval_shape(subproblem, first, first.local.derivatives)
        record = jax.tree.map(
            lambda k: jnp.zeros((options.record_capacity, *k.shape), k.dtype), shapes
        )
    return lax.while_loop(is_running, step, _Run(first, jnp.int32(0), jnp.int32(0), record))


def _zero_step(point: Point, inequalities: int) -> Solution:
    """A warm start with no step, and the point's multipliers."""
    (z, y), x = split(point.v, inequalities), jnp.zeros_like(point.x)
    zero, no = jnp.zeros((), x.dtype), jnp.array(False)
    certificate = Certificate(jnp.zeros_like(y), jnp.zeros_like(z), x, x)
    status = jnp.int32(Status.MAX_ITER)
    return Solution(x, y, z, point.z_box, status, zero, zero, jnp.int32(0), no, no, certificate)


def _stop_gradient_if_unsolved(value: Array, result: derivative.Result) -> Array:
    return jnp.where(result.is_solved, value, lax.stop_gradient(value))
