"""A differentiable run of SQP: in the kernel where that can take it, and otherwise in JAX."""

import logging
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.engine.status.termination import is_success
from unrolled_qp.nonlinear.model.base import Model
from unrolled_qp.nonlinear.sqp import derivative, fused, loop
from unrolled_qp.nonlinear.sqp.options import Options
from unrolled_qp.nonlinear.sqp.subproblems import Posed, Subproblems, recorded_subproblems
from unrolled_qp.nonlinear.tape.expressions import UnsupportedError
from unrolled_qp.nonlinear.tape.program import program_for
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Point
from unrolled_qp.problem.tracing import is_traced

_log = logging.getLogger("unrolled_qp")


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


def is_known_invalid(outcome: Outcome) -> bool:
    """NumPy reads the status several times as fast as `int` does."""
    status = outcome.status
    return not is_traced(status) and np.asarray(status).item() == Status.INVALID


def run(model: Model, start: Point, options: Options) -> tuple[Point, dict[str, Any]]:
    """The last point, and the fields of an `Outcome`."""
    end, record = _iterate(model, start, options)
    result = derivative.Result(end.point, is_success(end.status), end.cost_scale)
    model = derivative.stop_gradient_if_unsolved(model, result.is_solved)
    point = derivative.implicit_solution(model, result)
    measures = derivative.measures(model, point.x, result.is_solved, (end.objective, end.violation))
    is_invalid = end.status == Status.INVALID
    objective, violation = (jnp.where(is_invalid, jnp.nan, measure) for measure in measures)
    return jax.tree.map(lambda array: jnp.where(is_invalid, 0, array), point), {
        "status": end.status,
        "objective": objective,
        "violation": violation,
        "iterations": end.iterations,
        "qp_iterations": end.qp_iterations,
        "reliable_gradient": end.reliable_gradient,
        "_record": record,
    }


def _iterate(model: Model, start: Point, options: Options) -> tuple[loop.Ending, Posed | None]:
    fixed = lax.stop_gradient((model, start, options))
    if fused.can_run(options):
        try:
            program = program_for(model, options.is_exact)  # in which constants are still concrete
        except UnsupportedError as reason:
            _log.info("SQP runs in JAX. The kernel cannot take these functions: %s.", reason)
        else:
            return fused.iterate(program, *fixed), None
    return loop.iterate(*fixed)
