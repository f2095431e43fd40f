"""The fused kernel's two calls, on the arrays that definitions/operands.py names."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from unrolled_qp.definitions import operands
from unrolled_qp.definitions.operands import POINT, SCALING, SOLVE, VJP, WEIGHTS, Struct
from unrolled_qp.engine.core.clock import TimeLimit
from unrolled_qp.engine.core.plan import Plan, Task, predictor_of
from unrolled_qp.engine.fused.primitive import JaxLowering, call
from unrolled_qp.engine.fused.tables import Analysed
from unrolled_qp.kkt.least_norm import probe_for
from unrolled_qp.problem.qp import QP, arrays_of
from unrolled_qp.problem.solution import Certificate, Solution
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.standard import Point, Scaling, split
from unrolled_qp.solvers.solver import Solver, drawn

_probe_for = functools.lru_cache(maxsize=16)(probe_for)


def solve(task: Task, plan: Plan, in_jax: Callable[..., Any]) -> tuple[Solution, Scaling]:
    """`reliable_gradient` is that of the exact derivative. `in_jax` does the same in JAX."""
    qp, limit = task.qp, plan.time_limit
    if limit is not None:  # the kernel counts from its own start
        limit = TimeLimit(limit.seconds_left(after=task))
    arrays, of_plan = arrays_of(qp), inputs_of_plan(plan)
    if task.key is not None:
        of_plan["weights"] = drawn_weights(plan.primary or plan.fallback, task.key)
    kinds = (jax.ShapeDtypeStruct(*kind) for kind in output_kinds(lengths_of(arrays), qp.q.dtype))
    found = call(
        SOLVE,
        Analysed.of(qp, task.penalty is not None, plan.primary is not None),
        inputs_of_task(task, plan, arrays) | of_plan | {"time_limit": limit and limit.seconds},
        operands.unflatten(SOLVE.outputs, kinds),
        JaxLowering(
            lambda *given: _outputs(*in_jax(*given)), (task, plan._replace(time_limit=limit))
        ),
        is_float64=qp.q.dtype == np.float64,
        **attributes_of(plan, of_plan),
    )
    return solution_of(found), Scaling(**found["scaling"])


def inputs_of_task(task: Task, plan: Plan, arrays: dict[str, Any]) -> dict[str, Any]:
    """`arrays` are its problem's, from the host or the device."""
    (n, g, p), predictor = lengths_of(arrays), predictor_of(plan.primary, task)
    return {
        "usual_steps": predictor and predictor.arrays["usual"],
        "data": _values(arrays | {"penalty": task.penalty}),
        "start": None if task.start is None else _point(task.start, g),
        "iterations": task.iterations,
        "probe": _probe_for(n + g + p, arrays["q"].dtype),
    }


def inputs_of_plan(plan: Plan) -> dict[str, Any]:
    return {
        "weights": _weights(plan.primary or plan.fallback),
        "budget": plan.budget,
        "patience": plan.patience,
        "fallback_patience": plan.fallback_patience,
        "max_iter": plan.max_iter,
        "falls_back": plan.falls_back,
        "tries_active_set": plan.tries_active_set if plan.primary else np.False_,
        "eps_abs": plan.eps_abs,
        "eps_rel": plan.eps_rel,
    }


def attributes_of(plan: Plan, inputs: dict[str, Any]) -> dict[str, Any]:
    assert plan.fallback is not None
    weights = inputs["weights"]
    return {
        "has_primary": plan.primary is not None,
        "primary_is_fallback": plan.fallback.method.needs_fallback,
        "hidden_units": np.int64(0 if weights is None else weights["output"].size),
    }


def lengths_of(arrays: dict[str, Any]) -> tuple[int, int, int]:
    return arrays["q"].shape[-1], arrays["h"].shape[-1], arrays["b"].shape[-1]


def output_kinds(lengths: tuple[int, int, int], real: np.dtype) -> list[Any]:
    """The shape and type of each output of a solve, in the kernel's order."""
    n, g, p = lengths
    shapes = {"one": (), "n": (n,), "g": (g,), "p": (p,), "m": (g + p,)}
    return [
        (shapes[length], real if dtype == "real" else np.dtype(dtype))
        for length, dtype, _ in operands.arrays_in(SOLVE.outputs)
    ]


def solution_of(outputs: dict[str, Any]) -> Solution:
    fields, proof = dict(outputs), dict(outputs["certificate"])
    fields["certificate"] = Certificate(ray=proof.pop("x"), **proof)
    del fields["scaling"]
    return Solution(**fields.pop("point"), **fields)


def vjp(
    qp: QP,
    penalty: Array | None,
    cotangent: dict[str, Array],
    found: tuple[Point, Scaling, Array],
    in_jax: Callable[..., Any],
) -> tuple[QP, Array | None]:
    """The gradients of `qp` and `penalty`, from the cotangents of a solution's fields."""
    data, (point, scaling, is_solved) = _data(qp, penalty), found
    inputs = {
        "data": data,
        "point": _point(point, qp.h.size),
        "scaling": _fields(scaling, SCALING),
        "is_solved": is_solved,
        "point_cotangent": {name: cotangent[name] for name in POINT.members},
        "objective_cotangent": cotangent["objective"],
        "violation_cotangent": cotangent["violation"],
    }
    lowering = JaxLowering(lambda *given: _data(*in_jax(*given)), (qp, penalty, cotangent, found))
    is_float64 = qp.q.dtype == np.float64
    gradients = call(VJP, Analysed.of(qp), inputs, data, lowering, is_float64=is_float64)
    return jax.tree.map_with_path(lambda path, _: gradients[path[0].name], qp), gradients["penalty"]


def _data(qp: QP, penalty: Array | None) -> dict[str, Any]:
    return _values(arrays_of(qp) | {"penalty": penalty})


def _values(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: a.values if isinstance(a, SparseMatrix) else a for name, a in arrays.items()}


def _point(point: Point, rows_of_G: int) -> dict[str, Array]:
    if isinstance(point.v, jax.core.Tracer):
        z, y = split(point.v, rows_of_G)
    else:  # which may be a batch
        v: Any = np.asarray(point.v)
        z, y = v[..., :rows_of_G], v[..., rows_of_G:]
    return {"x": point.x, "z": z, "y": y, "z_box": point.z_box}


def drawn_weights(solver: Solver | None, key: Array) -> dict[str, Array] | None:
    return _weights(solver and drawn(solver, key))


def _weights(solver: Solver | None) -> dict[str, Array] | None:
    """The interior-point method has none. A network's leaves come in the order of their names."""
    assert solver is not None
    leaves = jax.tree.leaves(solver.policy)
    weights = (w if w.dtype == np.float32 else w.astype(np.float32) for w in leaves)
    return dict(zip(sorted(WEIGHTS.members), weights, strict=True)) if leaves else None


def _fields(owner: Any, struct: Struct) -> dict[str, Any]:
    return {name: getattr(owner, name) for name in struct.members}


def _outputs(solution: Solution, scaling: Scaling) -> dict[str, Any]:
    proof = solution.certificate
    structs = {
        "point": _fields(solution, POINT),
        "certificate": {"x": proof.ray, "z": proof.z, "y": proof.y, "z_box": proof.z_box},
        "scaling": _fields(scaling, SCALING),
    }
    return {name: structs.get(name) or getattr(solution, name) for name in SOLVE.outputs.members}
