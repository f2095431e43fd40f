"""Checking a caller's functions, what they return, and the vectors that come with them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from unrolled_qp.nonlinear.model.blocks import Function
from unrolled_qp.problem.arrays import as_array, common_float, entry_name
from unrolled_qp.problem.standard import FAR, Range
from unrolled_qp.problem.tracing import is_traced
from unrolled_qp.problem.validation import INFINITE_BOUND


def require_functions(needed: int, **functions: Any) -> None:
    """All but the first `needed` may be None."""
    for index, (name, function) in enumerate(functions.items()):
        if not callable(function) and (function is not None or index < needed):
            raise TypeError(f"{name} is a {type(function).__name__}. Give one function.")


def start_vector(name: str, value: Any) -> Any:
    """The vector whose length and precision all else follows."""
    array = as_array(name, value, common_float([value]))
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"{name} has shape {array.shape}. Give a vector, and use jax.vmap for a batch."
        )
    return finite(name, array)


def finite(name: str, array: Any) -> Any:
    if not is_traced(array) and not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(f"{entry_name(name, index)} is {array[*index]}. Give finite numbers.")
    return array


def shaped(
    name: str, value: Any, shape: tuple[int, ...], dtype: np.dtype, per_stage: bool = False
) -> Any:
    """`value` with that shape. It may leave out leading axes, or be one number `per_stage`."""
    array = as_array(name, value, dtype)
    columns = [(shape[0], 1)] if len(shape) == 2 and per_stage else []
    if array.shape not in (*(shape[axis:] for axis in range(len(shape) + 1)), *columns):
        raise ValueError(f"{name} has shape {array.shape}, but {shape} is needed.")
    return array.__array_namespace__().broadcast_to(array, shape)


def limits(names: tuple[str, str], sides: Any, shape: tuple[int, ...], dtype: np.dtype) -> Range:
    """Lower and upper limits, of which either may be None."""
    lower, upper = (
        shaped(name, missing if side is None else side, shape, dtype)
        for name, side, missing in zip(names, sides, (-FAR, FAR), strict=True)
    )
    is_proper = (lower <= upper) & (lower < INFINITE_BOUND) & (upper > -INFINITE_BOUND)
    if not is_traced(is_proper) and not is_proper.all():
        index = np.argwhere(~is_proper)[0]
        raise ValueError(
            f"{entry_name(names[0], index)} is {lower[*index]:g} and {entry_name(names[1], index)} "
            f"is {upper[*index]:g}. Give limits with some number between them."
        )
    return Range(_or_far(jnp.where(is_proper, lower, jnp.nan)), _or_far(upper))


def prices(name: str, value: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """One for each row, and FAR on a hard one."""
    array = shaped(name, FAR if value is None else value, shape, dtype, per_stage=True)
    if not is_traced(array) and not (array > 0).all():
        raise ValueError(f"{name} is {value}. Give positive numbers, or inf for a hard row.")
    return _or_far(array)


def cost_of(name: str, function: Function | None, x: Array, *rest: Any) -> Array:
    value = jnp.zeros((), x.dtype) if function is None else _result(name, function, x, *rest)
    if value.size != 1:
        raise ValueError(f"{name} returned shape {value.shape}. It must return one number.")
    return value.reshape(())


def rows_of(name: str, function: Function | None, x: Array, *rest: Any) -> Array:
    return jnp.zeros(0, x.dtype) if function is None else _result(name, function, x, *rest).ravel()


def next_state(name: str, function: Function, x: Array, *rest: Any) -> Array:
    value = _result(name, function, x, *rest)
    if value.shape != x.shape:
        raise ValueError(
            f"{name} returned shape {value.shape}. It must return the next state, of shape "
            f"{x.shape}."
        )
    return value


def raise_not_finite(functions: Mapping[str, Function], x: Array, where: str) -> None:
    """Raises for the first of the functions whose value or slope at x is not finite, if any."""
    for name, function in functions.items():
        for what, value in (("value", function(x)), ("derivative", jax.jacfwd(function)(x))):
            if not np.isfinite(value).all():
                raise ValueError(
                    f"The {what} of {name} is not finite at {where}. Start from a point where it "
                    "is, and give bounds that keep the variables there."
                )


def _result(name: str, function: Function, x: Array, *rest: Any) -> Array:
    returned = function(x, *rest)
    try:
        value = jnp.asarray(returned)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} returned a {type(returned).__name__} that is not one array. Join its parts "
            "with jnp.hstack."
        ) from error
    if value.dtype.kind in "bc":
        hint = "For a <= b, return a - b." if value.dtype.kind == "b" else "Return real numbers."
        raise ValueError(f"{name} returned dtype {value.dtype}. {hint}")
    return value.astype(x.dtype)


def _or_far(limit: Any) -> Array:
    return jnp.where(jnp.abs(limit) >= INFINITE_BOUND, jnp.sign(limit) * FAR, limit)
