"""The fused kernel's two calls, on the arrays that definitions/operands.py names."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from unrolled_qp.definitions import operands
from unrolled_qp.definitions.operands import POINT, SCALING, SOLVE, VJP, WEIGHTS, Struct
from unrolled_qp.engine.core.plan import Plan, Task
from unrolled_qp.engine.fused.primitive import JaxLowering, call
from unrolled_qp.engine.fused.tables import Analysed
from unrolled_qp.kkt.least_norm import probe_for
from unrolled_qp.policies import Fast
from unrolled_qp.problem.qp import QP, arrays_of
from unrolled_qp.problem.solution import Certificate, Solution
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.problem.standard import Point, Scaling, split


def solve(task: Task, plan: Plan, in_jax: Callable[..., Any]) -> tuple[Solution, Scaling]:
    """`reliable_gradient` is that of the exact derivative. `in_jax` does the same in JAX."""
    qp, primary, fallback = task.qp, plan.primary, plan.fallback
    assert fallback is not None
    policy = (primary or fallback).policy
    network = policy.network if isinstance(policy, Fast) else None
    inputs = {
        "data": _data(qp, task.penalty),
        "start": None if task.start is None else _point(qp, task.start),
        "weights": None if network is None else _weights(network),
        "iterations": task.iterations,
        "budget": plan.budget,
        "patience": plan.patience,
        "fallback_patience": plan.fallback_patience,
        "max_iter": plan.max_iter,
        "falls_back": plan.falls_back,
        "eps_abs": plan.eps_abs,
        "eps_rel": plan.eps_rel,
        "probe": probe_for(qp.q.size + qp.h.size + qp.b.size, qp.q.dtype),
    }
    found = call(
        SOLVE,
        Analysed.of(qp, task.penalty is not None, primary is not None),
        inputs,
        _kinds(SOLVE.outputs, qp),
        JaxLowering(lambda *given: _outputs(*in_jax(*given)), (task, plan)),
        is_float64=qp.q.dtype == np.float64,
        has_primary=primary is not None,
        primary_is_fallback=fallback.method.needs_fallback,
        hidden_units=np.int64(0 if network is None else network.output.size),
    )
    point, proof, scaling = (found.pop(name) for name in ("point", "certificate", "scaling"))
    certificate = Certificate(ray=proof.pop("x"), **proof)
    return Solution(**point, **found, certificate=certificate), Scaling(**scaling)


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
        "point": _point(qp, point),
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
    arrays = arrays_of(qp) | {"penalty": penalty}
    return {name: a.values if isinstance(a, SparseMatrix) else a for name, a in arrays.items()}


def _point(qp: QP, point: Point) -> dict[str, Array]:
    z, y = split(point.v, qp.h.size)
    return {"x": point.x, "z": z, "y": y, "z_box": point.z_box}


def _weights(network: Any) -> dict[str, Array]:
    return {name: w[...].astype(np.float32) for name, w in _fields(network, WEIGHTS).items()}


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


def _kinds(struct: Struct, qp: QP) -> dict[str, Any]:
    """The shape and type of each array."""
    n, g, p = qp.q.size, qp.h.size, qp.b.size
    shapes = {"one": (), "n": (n,), "g": (g,), "p": (p,), "m": (g + p,)}
    kinds = (
        jax.ShapeDtypeStruct(shapes[length], qp.q.dtype if dtype == "real" else np.dtype(dtype))
        for length, dtype, _ in operands.arrays_in(struct)
    )
    return operands.unflatten(struct, kinds)
