"""The arrays of the fused kernel's two calls, in the order of kernel/fused/call.h."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from unrolled_qp.engine.fused.primitive import StandIn, call
from unrolled_qp.engine.fused.tables import Analysed
from unrolled_qp.engine.plan import Plan, Task
from unrolled_qp.policies import Fast
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Certificate, Solution
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.standard import Point, Scaling, split

_DATA = ("P", "G", "A", "q", "h_lower", "h", "b", "lb", "ub", "offset")
_POINT = ("x", "z", "y", "z_box")
_SCALING = ("D", "E", "cost", "shrinkage", "is_void")
_OUTCOME = ("status", "objective", "violation", "iterations", "used_fallback", "reliable_gradient")
_RESULTS = _POINT, ("ray", *_POINT[1:]), _SCALING, _OUTCOME


def solve(task: Task, plan: Plan, portable: Callable[..., Any]) -> tuple[Solution, Scaling]:
    """`reliable_gradient` is that of the exact derivative. `portable` does the same in JAX."""
    qp, finisher = task.qp, plan.finisher
    assert finisher is not None
    n, m, dtype = qp.q.size, qp.h.size + qp.b.size, qp.q.dtype
    operands = (
        *_data(qp, task.penalty),
        *_point(qp, task.start),
        *_weights((plan.leader or finisher).policy),
        *(task.iterations, plan.budget, plan.patience, plan.max_iter),
        *(np.int32(finisher.method.patience), plan.falls_back, plan.eps_abs, plan.eps_rel),
        np.random.default_rng(0).normal(size=n + m).astype(dtype),  # probes for a null space
    )

    point = qp.q, qp.h, qp.b, qp.q
    number, count, flag = np.zeros((), dtype), np.int32(0), np.False_
    scaling = qp.q, np.zeros(m, dtype), number, number, np.zeros(m, bool)
    kinds = *point, *point, *scaling, count, number, number, count, flag, flag
    flags = {
        "has_leader": plan.leader is not None,
        "finishes_with_leader": finisher.method.needs_fallback,
    }
    analysed = Analysed.of(qp, task.penalty is not None, plan.leader is not None)
    stand_in = StandIn(lambda *given: _results(*portable(*given)), (task, plan))
    results = iter(call("solve", analysed, operands, kinds, stand_in, **flags))

    answer, proof, units, outcome = ({name: next(results) for name in names} for names in _RESULTS)
    return Solution(**answer, **outcome, certificate=Certificate(**proof)), Scaling(**units)


def _results(solution: Solution, scaling: Scaling) -> list[Array]:
    parts = zip((solution, solution.certificate, scaling, solution), _RESULTS, strict=True)
    return [getattr(part, name) for part, names in parts for name in names]


def pull_back(
    qp: QP,
    penalty: Array | None,
    cotangent: dict[str, Array],
    found: tuple[Point, Scaling, Array],
    portable: Callable[..., Any],
) -> tuple[QP, Array | None]:
    """The gradients of `qp` and `penalty`, from the cotangents of a solution's fields."""
    data, (point, scaling, is_solved) = _data(qp, penalty), found
    operands = (
        *data,
        *_point(qp, point),
        *(getattr(scaling, name) for name in _SCALING),
        is_solved,
        *(cotangent[name] for name in (*_POINT, "objective", "violation")),
    )
    arguments = qp, penalty, cotangent, found
    stand_in = StandIn(lambda *given: _data(*portable(*given)), arguments)
    *of_data, of_penalty = call("pull_back", Analysed.of(qp), operands, data, stand_in)
    gradients = dict(zip(_DATA, of_data, strict=True))
    return jax.tree.map_with_path(lambda path, _: gradients[path[0].name], qp), of_penalty


def _data(qp: QP, penalty: Array | None) -> list[Any]:
    arrays = (getattr(qp, name) for name in _DATA)
    return [*(a.values if isinstance(a, SparseMatrix) else a for a in arrays), penalty]


def _point(qp: QP, point: Point | None) -> tuple[Any, ...]:
    if point is None:
        return (None,) * len(_POINT)
    return point.x, *split(point.v, qp.h.size), point.z_box


def _weights(policy: Any) -> list[Any]:
    if not isinstance(policy, Fast):
        return [None] * 4
    network = policy.network
    layers = network.output, network.output_bias, network.hidden, network.hidden_bias
    return [weights[...].astype(np.float32) for weights in layers]
