"""Checking the drivers' options and turning them into arrays."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from unrolled_qp.engine.core.reporting import point_of
from unrolled_qp.engine.status.termination import default_tolerances
from unrolled_qp.problem.arrays import as_array
from unrolled_qp.problem.qp import QP, sizes_of
from unrolled_qp.problem.solution import Solution
from unrolled_qp.problem.standard import Point
from unrolled_qp.problem.tracing import is_traced
from unrolled_qp.solvers.solver import Solver


def require_single(qp: Any, driver: str) -> None:
    if not isinstance(qp, QP):
        raise TypeError(f"{driver} takes a QP, not a {type(qp).__name__}. Build one with uq.QP.")
    if qp.batch_shape:
        other = " or solve_batch" if driver == "solve" else ""
        raise ValueError(
            f"{driver} takes one problem, but this is a batch of shape {qp.batch_shape}. "
            f"Use jax.vmap({driver}){other}."
        )


def keys_for(solver: Solver, key: Any, batch_shape: tuple[int, ...]) -> Any:
    """The bits of a key for each problem, or None if the solver draws nothing."""
    if solver.posterior is None:
        return None
    if not isinstance(key, jax.Array | np.ndarray):
        raise ValueError(
            f"This solver is stochastic, and key is {key!r}. Give key=jax.random.key(seed), with a "
            "new seed for each call."
        )
    return jax.random.bits(key, (*batch_shape, 2), np.uint32)


def tolerances(dtype: np.dtype, eps_abs: Any, eps_rel: Any) -> tuple[Any, Any]:
    default_abs, default_rel = default_tolerances(dtype)
    return (
        _scalar("eps_abs", default_abs if eps_abs is None else eps_abs, dtype),
        _scalar("eps_rel", default_rel if eps_rel is None else eps_rel, dtype),
    )


def barrier_level(qp: QP, smoothing: Any) -> Any:
    """None for the exact derivative. A traced level is never that, even if it is zero."""
    level = _scalar("smoothing", smoothing, qp.q.dtype)
    return level if is_traced(level) or level > 0 else None


def step_limit(max_iter: Any) -> Any:
    if is_traced(max_iter):
        return _scalar("max_iter", max_iter, np.dtype(np.int32))
    limit = _scalar("max_iter", max_iter, np.dtype(np.float64))
    if limit != np.floor(limit):
        raise ValueError(f"max_iter is {max_iter}. Give a whole number.")
    return np.int32(min(limit, np.iinfo(np.int32).max))


def row_penalties(qp: QP, penalty: Any) -> Any:
    """One penalty for each row of G and then of A, in each problem of a batch, or None."""
    if penalty is None:
        return None
    rows = qp.h.shape[-1] + qp.b.shape[-1]
    penalty = as_array("penalty", penalty, qp.q.dtype)
    if penalty.ndim > 1 and qp.batch_shape:
        _require_batch("penalty", penalty, qp)
    if penalty.shape not in ((), (rows,), (*qp.batch_shape, rows)):
        raise ValueError(
            f"penalty has shape {penalty.shape}. Give a number, or {rows} of them: "
            "one for each row of G, then of A."
        )
    return penalty.__array_namespace__().broadcast_to(penalty, (*qp.batch_shape, rows))


def starting_point(qp: QP, warm_start: Any) -> Point:
    dtype, (n, m, p) = qp.q.dtype, sizes_of(qp).values()
    if isinstance(warm_start, Point):  # from an earlier call of this function
        return warm_start
    if isinstance(warm_start, Solution):
        for name, size in (("x", n), ("z", m), ("y", p)):
            _require_length(f"warm_start.{name}", getattr(warm_start, name), size, qp)
        return jax.tree.map(lambda array: array.astype(dtype), point_of(warm_start))

    def zeros(size: int) -> Any:
        return np.broadcast_to(np.zeros((), dtype), (*qp.batch_shape, size))

    x = zeros(n) if warm_start is None else as_array("warm_start", warm_start, dtype)
    _require_length("warm_start", x, n, qp)
    return Point(x, zeros(m + p), zeros(n))


def problem_list(problems: Iterable[Any]) -> list[QP]:
    items = list(problems)
    for index, item in enumerate(items):
        require_item(index, item)
    return items


def require_item(index: int, item: Any) -> None:
    if not isinstance(item, QP) or len(item.batch_shape) > 1:
        raise ValueError(f"Item {index} is not a QP or a batch of them along one axis.")


def of_each_item(items: list[QP], penalty: Any, warm_start: Any) -> list[tuple[Any, Any]]:
    """Each item's penalties and start. A number is the penalty of all."""

    def of_each(name: str, given: Any, check: Any) -> list[Any]:
        if given is None:
            return [None] * len(items)
        if not isinstance(given, list | tuple) or len(given) != len(items):
            raise ValueError(f"Give {name} as a list, with one entry for each item of problems.")
        return [check(item, own) for item, own in zip(items, given, strict=True)]

    def penalties(item: QP, own: Any) -> Any:
        return row_penalties(item, np.inf if own is None else own)

    if is_number(penalty):
        penalty = [penalty] * len(items)
    starts = of_each("warm_start", warm_start, starting_point)
    return list(zip(of_each("penalty", penalty, penalties), starts, strict=True))


def is_number(value: Any) -> bool:
    return np.isscalar(value) or getattr(value, "shape", None) == ()


def _require_batch(name: str, array: Any, qp: QP) -> None:
    if array.shape[:-1] != qp.batch_shape:
        raise ValueError(f"{name} does not fit the batch. Give it a leading axis of {len(qp)}.")


def _require_length(name: str, array: Any, size: int, qp: QP) -> None:
    if qp.batch_shape:
        _require_batch(name, array, qp)
    if array.shape != (needed := (*qp.batch_shape, size)):
        raise ValueError(
            f"{name} has shape {array.shape}, but {needed} is needed. "
            "Give the solution of a problem of this size."
        )


def _scalar(name: str, value: Any, dtype: np.dtype) -> Any:
    array = as_array(name, value, dtype)
    if array.shape != () or (not is_traced(array) and not 0 <= array < np.inf):
        raise ValueError(f"{name} is {value}. Give one finite number, zero or more.")
    return array
