"""Checking a caller's functions, what they return, and the vectors that come with them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from unrolled_qp import forks
from unrolled_qp.definitions.constants import FAR, INFINITE_BOUND
from unrolled_qp.nonlinear.model.blocks import Function
from unrolled_qp.problem.arrays import as_array, common_float, entry_name
from unrolled_qp.problem.bounds import uncrossed
from unrolled_qp.problem.standard import Range
from unrolled_qp.problem.tracing import is_traced


def require_cost(name: str, cost: Any, residuals: Any) -> None:
    """Either of the two is enough."""
    require_functions(residuals is None, **{name: cost}, residuals=residuals)


def require_functions(needed: int, **functions: Any) -> None:
    """All but the first `needed` may be None."""
    for index, (name, function) in enumerate(functions.items()):
        if not callable(function) and (function is not None or index < needed):
            raise TypeError(f"{name} is a {type(function).__name__}. Give one function.")


def start_vector(name: str, value: Any) -> Any:
    """Validates the initial point, which sets the size and dtype of everything else."""
    forks.require_runtime()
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
    """Broadcasts `value` over missing leading axes. `per_stage` also allows one column."""
    array = as_array(name, value, dtype)
    columns = [(shape[0], 1)] if len(shape) == 2 and per_stage else []
    if array.shape not in (*(shape[axis:] for axis in range(len(shape) + 1)), *columns):
        raise ValueError(f"{name} has shape {array.shape}, but {shape} is needed.")
    return array.__array_namespace__().broadcast_to(array, shape)


def bounds(names: tuple[str, str], sides: Any, shape: tuple[int, ...], dtype: np.dtype) -> Range:
    """Validated lower and upper bounds. Traced ones that cross become NaN."""
    lower, upper = (
        shaped(name, missing if side is None else side, shape, dtype)
        for name, side, missing in zip(names, sides, (-FAR, FAR), strict=True)
    )
    lower = uncrossed(lower, upper)
    is_valid = (lower <= upper) & (lower < INFINITE_BOUND) & (upper > -INFINITE_BOUND)
    if not is_traced(is_valid) and not is_valid.all():
        index = np.argwhere(~is_valid)[0]
        raise ValueError(
            f"{entry_name(names[0], index)} is {lower[*index]:g} and {entry_name(names[1], index)} "
            f"is {upper[*index]:g}. Give bounds with some number between them."
        )
    return Range(_infinite_as_far(jnp.where(is_valid, lower, jnp.nan)), _infinite_as_far(upper))


def penalty_weights(name: str, value: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """A positive weight for each row, and `FAR` for a hard one."""
    array = shaped(name, FAR if value is None else value, shape, dtype, per_stage=True)
    if not is_traced(array) and not (array > 0).all():
        raise ValueError(f"{name} is {value}. Give positive numbers, or inf for a hard row.")
    return _infinite_as_far(array)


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
    """Raises for the first function whose value or derivative at x is not finite, if any."""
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


def _infinite_as_far(value: Any) -> Array:
    return jnp.where(jnp.abs(value) >= INFINITE_BOUND, jnp.sign(value) * FAR, value)
