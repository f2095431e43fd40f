"""JAX's primitives that move or combine entries, on NumPy's arrays of scalar expressions."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from unrolled_qp.nonlinear.tape import elementwise
from unrolled_qp.nonlinear.tape.expressions import absolute, divide, less, where

Scalars = np.ndarray


def each(rule: Callable[..., Any], *arrays: Any) -> Scalars:
    return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*arrays), object)


def _broadcast(array: Scalars, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Scalars:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(array, added), shape)


def _slice(array: Scalars, *, start_indices: Any, limit_indices: Any, strides: Any) -> Scalars:
    parts: Any = *map(slice, start_indices, limit_indices, strides or [1] * array.ndim), ...
    return array[parts]


def _dynamic_slice(array: Scalars, *starts: Scalars, slice_sizes: Any) -> Scalars:
    """A start that is not known yet chooses among all the slices when the tape runs."""
    for axis, (start, size) in enumerate(zip(starts, slice_sizes, strict=True)):
        chosen = array.take(range(size), axis)
        for first in range(1, array.shape[axis] - size + 1):
            is_before = functools.partial(where, less(start[()], float(first)))
            chosen = each(is_before, chosen, array.take(range(first, first + size), axis))
        array = chosen
    return array


def _place_of_extreme(sign: float) -> Callable[..., Scalars]:
    def place(array: Scalars, *, axes: Any, **_: Any) -> Scalars:
        least, *others = sign * np.moveaxis(array, axes[0], 0)
        found = np.full(np.shape(least), 0.0, object)
        for index, other in enumerate(others, 1):
            is_less = each(less, other, least)
            least, found = (
                each(where, is_less, other, least),
                each(where, is_less, index + 0.0, found),
            )
        return found

    return place


def _iota(*, shape: Any, dimension: int, **_: Any) -> Scalars:
    return np.indices(shape, float)[dimension].astype(object)


def _dot(left: Scalars, right: Scalars, *, dimension_numbers: Any, **_: Any) -> Scalars:
    def in_three_axes(array: Scalars, summed: Any, batch: Any) -> Scalars:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = (math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, summed))
        return array.transpose([*batch, *free, *summed]).reshape(*sizes)

    left, right = map(in_three_axes, (left, right), *dimension_numbers)
    return left @ right.mT + 0.0  # an empty sum would be an integer


def _reduction(name: str, identity: float) -> Callable[..., Scalars]:
    rule = elementwise.rule_for(name, np.dtype(bool), {})
    assert rule is not None

    def reduce(array: Scalars, *, axes: Any, **_: Any) -> Scalars:
        rows = np.moveaxis(array, axes, range(len(axes)))
        rows = rows.reshape(math.prod(rows.shape[: len(axes)]), *rows.shape[len(axes) :])
        if not len(rows):
            return np.full(rows.shape[1:], identity, object)
        return functools.reduce(functools.partial(each, rule), rows)

    return reduce


def _accumulation(rule: np.ufunc) -> Callable[..., Scalars]:
    def accumulate(array: Scalars, *, axis: int, reverse: bool) -> Scalars:
        flipped = axis if reverse else ()
        return np.flip(rule.accumulate(np.flip(array, flipped), axis), flipped)

    return accumulate


def solution_of(matrix: Scalars, side: Scalars) -> Scalars:
    """Gaussian elimination, in which each pivot is chosen when the tape runs."""
    rows = np.column_stack([matrix, side])
    for p in range(len(rows)):
        below = [i for i in range(p + 1, len(rows)) if rows[i, p] != 0]
        for i in below:
            swaps = 1.0 if rows[p, p] == 0 else less(absolute(rows[p, p]), absolute(rows[i, p]))
            rows[[p, i]] = each(functools.partial(where, swaps), rows[[i, p]], rows[[p, i]])
        rows[p, p:] *= divide(1.0, rows[p, p])
        for i in below:
            rows[i, p + 1 :] -= rows[p, p + 1 :] * rows[i, p]
    for p in reversed(range(len(rows))):
        rows[:p, -1] -= rows[:p, p] * rows[p, -1]
    return rows[:, -1]


_RULES: dict[str, Callable[..., Any]] = {
    "argmax": _place_of_extreme(-1.0),
    "argmin": _place_of_extreme(1.0),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "cumprod": _accumulation(np.multiply),
    "cumsum": _accumulation(np.add),
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "iota": _iota,
    "reduce_and": _reduction("and", 1.0),
    "reduce_max": _reduction("max", -math.inf),
    "reduce_min": _reduction("min", math.inf),
    "reduce_or": _reduction("or", 0.0),
    "reduce_prod": _reduction("mul", 1.0),
    "reduce_sum": _reduction("add", 0.0),
    "reshape": lambda array, dimensions, **_: array.transpose(dimensions or range(array.ndim)),
    "rev": lambda array, dimensions: np.flip(array, dimensions),
    "slice": _slice,
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda array, dimensions: array,
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
}


def rule_for(name: str, dtype: np.dtype) -> Callable[..., Any] | None:
    """Floats can stand neither for an integer's bits nor for a sum of truth values."""
    excluded = ("dot_general",) if dtype.kind == "b" else ("reduce_and", "reduce_or")
    return None if name in excluded else _RULES.get(name)
