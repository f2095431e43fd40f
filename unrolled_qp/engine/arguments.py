"""Checking the drivers' options and turning them into arrays."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from unrolled_qp import forks
from unrolled_qp.engine.core.reporting import point_of
from unrolled_qp.engine.status.tolerance import default_tolerances
from unrolled_qp.problem.arrays import as_array, as_numbers
from unrolled_qp.problem.qp import QP, float_of, sizes_of
from unrolled_qp.problem.solution import Start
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
    forks.require_runtime()
    return jax.random.bits(key, (*batch_shape, 2), np.uint32)


def tolerances(dtype: np.dtype, eps_abs: Any, eps_rel: Any) -> tuple[Any, Any]:
    default_abs, default_rel = default_tolerances(dtype)
    return (
        _scalar("eps_abs", default_abs if eps_abs is None else eps_abs, dtype),
        _scalar("eps_rel", default_rel if eps_rel is None else eps_rel, dtype),
    )


def barrier_level(dtype: np.dtype, smoothing: Any) -> Any:
    """None for the exact derivative. A traced level is never that, even if it is zero."""
    level = _scalar("smoothing", smoothing, dtype)
    return level if is_traced(level) or level > 0 else None


def step_limit(max_iter: Any) -> Any:
    if type(max_iter) is int and 0 <= max_iter < 2**31:
        return np.int32(max_iter)
    if is_traced(max_iter):
        return _scalar("max_iter", max_iter, np.dtype(np.int32))
    limit = _scalar("max_iter", max_iter, np.dtype(np.float64))
    if limit != np.floor(limit):
        raise ValueError(f"max_iter is {max_iter}. Give a whole number.")
    return np.int32(min(limit, np.iinfo(np.int32).max))


def seconds_allowed(time_limit: Any) -> Any:
    """A float, which is infinite for no limit, or else a traced number."""
    if time_limit is None:
        return np.inf
    if type(time_limit) is float and time_limit >= 0:
        return time_limit
    seconds = as_numbers("time_limit", time_limit)
    if seconds.shape != () or seconds.dtype == bool or not (is_traced(seconds) or seconds >= 0):
        raise ValueError(
            f"time_limit is {time_limit}. Give a number of seconds, zero or more, or None for no "
            "limit."
        )
    return seconds if is_traced(seconds) else float(seconds)


def row_penalties(qp: QP, penalty: Any) -> Any:
    """One penalty for each row of G and then of A, in each problem of a batch, or None."""
    if penalty is None:
        return None
    _, m, p = sizes_of(qp).values()
    penalty, batch = as_array("penalty", penalty, float_of(qp)), qp.batch_shape
    require_penalties(penalty, m + p, batch)
    return penalty.__array_namespace__().broadcast_to(penalty, (*batch, m + p))


def require_penalties(penalty: Any, rows: int, batch: tuple[int, ...] = ()) -> None:
    if len(penalty.shape) > 1 and batch:
        _require_batch("penalty", penalty, batch)
    if penalty.shape not in ((), (rows,), (*batch, rows)):
        raise ValueError(
            f"penalty has shape {penalty.shape}. Give a number, or {rows} of them: "
            "one for each row of G, then of A."
        )


def starting_point(qp: QP, warm_start: Any) -> Point:
    if isinstance(warm_start, Point):  # from an earlier call of this function
        return warm_start
    return point_of(checked_start(warm_start, sizes_of(qp), float_of(qp), qp.batch_shape))


def checked_start(
    warm_start: Any, sizes: dict[str, int], dtype: np.dtype, batch: tuple[int, ...] = ()
) -> Start:
    """From an x, a `Start` or any kind of solution. Multipliers that are left out are zero, and
    an x that is left out is NaN.
    """
    is_point = has_multipliers(warm_start)
    given = Start.of(warm_start) if is_point else Start(warm_start)
    if is_point and all(part is None for part in given):
        raise ValueError("warm_start.x is None. Give a guess of the variables or the multipliers.")
    parts = {}
    for field, axis in (("x", "n"), ("z", "m"), ("y", "p"), ("z_box", "n")):
        name, part = f"warm_start.{field}" if is_point else "warm_start", getattr(given, field)
        shape = (*batch, sizes[axis])
        if part is None:
            part = np.full(shape[-1], np.nan if field == "x" and is_point else 0, dtype)
            part = np.broadcast_to(part, shape)
        try:
            parts[field] = as_array(name, part, dtype)
            _require_shape(name, parts[field], shape)
        except ValueError as error:
            if is_point or not _holds_arrays(warm_start):
                raise
            raise ValueError(
                f"warm_start is a {type(warm_start).__name__} that is no x of shape {shape}. Give "
                "an x, a Solution, or uq.Start(x, y, z, z_box)."
            ) from error
    return Start(**parts)


def _holds_arrays(value: Any) -> bool:
    return isinstance(value, dict) or (
        isinstance(value, tuple | list) and not all(map(is_number, value))
    )


def has_multipliers(warm_start: Any) -> bool:
    """Whether it is a `Start` or some kind of solution, and not an x alone."""
    return hasattr(warm_start, "z_box")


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
        if (
            not isinstance(given, list | tuple)
            or has_multipliers(given)
            or len(given) != len(items)
        ):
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


def _require_batch(name: str, array: Any, batch: tuple[int, ...]) -> None:
    if array.shape[:-1] != batch:
        raise ValueError(f"{name} does not fit the batch. Give it a leading axis of {batch[0]}.")


def _require_shape(name: str, array: Any, needed: tuple[int, ...]) -> None:
    if needed[:-1]:
        _require_batch(name, array, needed[:-1])
    if array.shape != needed:
        raise ValueError(
            f"{name} has shape {array.shape}, but {needed} is needed. "
            "Give the solution of a problem of this size."
        )


def _scalar(name: str, value: Any, dtype: np.dtype) -> Any:
    if type(value) in (float, int) and 0 <= value < 2**31:  # the usual case, at a tenth of the cost
        return np.array(value, dtype)
    array = as_array(name, value, dtype)
    if array.shape != () or (not is_traced(array) and not 0 <= array < np.inf):
        raise ValueError(f"{name} is {value}. Give one finite number, zero or more.")
    return array
