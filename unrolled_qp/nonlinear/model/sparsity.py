"""Jacobian sparsity detection, by propagating dependencies through the jaxpr of a JVP.

Each array of shape s gets a boolean mask of shape (*s, n), where mask[..., j] says which of its
entries depend on entry j of the tangent. A primitive with no rule here is taken to be dense.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

Mask = np.ndarray


def jacobian_masks(function: Callable[..., Any], x: Any, *rest: Any) -> list[Mask]:
    """The Jacobian pattern in x of each output of `function(x, *rest)`, valid for any values."""

    def product(tangent: Any, x: Any, *rest: Any) -> Any:
        return jax.jvp(lambda x: function(x, *rest), (x,), (tangent,))[1]

    jaxpr = jax.make_jaxpr(product)(x, x, *rest).jaxpr
    seeds = [np.eye(x.size, dtype=bool), *[None] * (len(jaxpr.invars) - 1)]
    return _filled(_propagate(jaxpr, seeds, x.size), jaxpr.outvars, x.size)


def _propagate(jaxpr: Any, seeds: Sequence[Mask | None], size: int) -> list[Mask | None]:
    """None stands for no dependence."""
    masks = dict(zip(jaxpr.invars, seeds, strict=True))

    def read(variables: Any) -> list[Mask | None]:
        return [None if isinstance(v, Literal) else masks.get(v) for v in variables]

    for equation in jaxpr.eqns:
        given, name = read(equation.invars), equation.primitive.name
        if all(mask is None for mask in given):
            continue
        found: Sequence[Mask | None]
        if name == "jit":
            found = _propagate(equation.params["jaxpr"].jaxpr, given, size)
        else:
            result = _RULES.get(name, _dense)(
                *_filled(given, equation.invars, size), **equation.params
            )
            parts = result if isinstance(result, list) else [result] * len(equation.outvars)
            shapes = ((*v.aval.shape, size) for v in equation.outvars)
            found = [*map(np.broadcast_to, parts, shapes)]
        masks |= zip(equation.outvars, found, strict=True)
    return read(jaxpr.outvars)


def _filled(masks: Sequence[Mask | None], variables: Any, size: int) -> list[Mask]:
    nothing = (np.broadcast_to(False, (*v.aval.shape, size)) for v in variables)
    return [no if mask is None else mask for mask, no in zip(masks, nothing, strict=True)]


def _elementwise(*masks: Mask, **_: Any) -> Mask:
    return functools.reduce(np.logical_or, masks)


def _dense(*masks: Mask, **_: Any) -> Mask:
    return _elementwise(*(np.asarray(mask.any(axis=tuple(range(mask.ndim - 1)))) for mask in masks))


def _broadcast(mask: Mask, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Mask:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.expand_dims(mask, new_axes)


def _reshape(mask: Mask, *, new_sizes: Any, dimensions: Any, **_: Any) -> Mask:
    return _dense(mask) if dimensions else mask.reshape(*new_sizes, mask.shape[-1])


def _slice(mask: Mask, *, start_indices: Any, limit_indices: Any, strides: Any) -> Mask:
    return mask[*map(slice, start_indices, limit_indices, strides or [1] * len(start_indices))]


def _pad(mask: Mask, value: Mask, *, padding_config: Any) -> Mask:
    if any(low < 0 or high < 0 or between for low, high, between in padding_config):
        return _dense(mask, value)
    return np.pad(mask, [*(sides[:2] for sides in padding_config), (0, 0)]) | value


def _dot(left: Mask, right: Mask, *, dimension_numbers: Any, **_: Any) -> Mask:
    def batch_and_free(mask: Mask, summed: Any, batch: Any) -> Mask:
        in_order = np.moveaxis(mask, [*summed, *batch], range(len(summed) + len(batch)))
        return np.asarray(in_order.any(axis=tuple(range(len(summed)))))

    left, right = map(batch_and_free, (left, right), *dimension_numbers)
    batch = len(dimension_numbers[1][0])
    of_left, of_right = left.ndim - 1 - batch, right.ndim - 1 - batch
    left = left.reshape(*left.shape[:-1], *[1] * of_right, left.shape[-1])
    return left | np.expand_dims(right, tuple(range(batch, batch + of_left)))


_ELEMENTWISE = "add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type"
_RULES: dict[str, Callable[..., Any]] = dict.fromkeys((*_ELEMENTWISE, "copy"), _elementwise) | {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *masks, dimension: np.concatenate(masks, dimension),
    "dot_general": _dot,
    "pad": _pad,
    "reduce_sum": lambda mask, axes, **_: mask.any(axis=tuple(axes)),
    "reshape": _reshape,
    "rev": lambda mask, dimensions: np.flip(mask, dimensions),
    "slice": _slice,
    "split": lambda mask, sizes, axis: np.split(mask, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda mask, dimensions: mask.squeeze(dimensions),
    "stack": lambda *masks, axis: np.stack(masks, axis),
    "transpose": lambda mask, permutation: mask.transpose(*permutation, -1),
    "unstack": lambda mask, axis: list(np.moveaxis(mask, axis, 0)),
}
