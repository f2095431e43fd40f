"""What turns a gradient into new weights: Adam, or a caller's own Optax transformation."""

import numbers
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

Rate: TypeAlias = float | optax.Schedule


def decaying(learning_rate: Rate, steps: int) -> optax.Schedule:
    """A caller's schedule stays as it is."""
    if callable(learning_rate):
        return learning_rate
    return optax.linear_schedule(learning_rate, learning_rate / 50, steps)


def adam(learning_rate: Rate, steps: int) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(1), optax.adam(decaying(learning_rate, steps)))


def descended(
    optimiser: optax.GradientTransformation, weights: Any, gradient: Any, loss: Any, memory: Any
) -> tuple[Any, optax.OptState]:
    update = optax.with_extra_args_support(optimiser).update
    changes, memory = update(gradient, memory, weights, value=loss, grad=gradient)
    return optax.apply_updates(weights, changes), memory


def checked_rate(learning_rate: Any) -> Rate:
    if callable(learning_rate):
        try:
            is_schedule = jax.eval_shape(learning_rate, np.int32(0)).shape == ()
        except (TypeError, AttributeError):  # which JAX's errors about traced values are
            is_schedule = False
        if is_schedule:
            return learning_rate
    is_number = isinstance(learning_rate, numbers.Real) or getattr(learning_rate, "shape", 1) == ()
    if is_number and 0 < learning_rate < np.inf:
        return float(learning_rate)
    raise ValueError(
        f"learning_rate is {learning_rate!r}. Give a positive number, or a schedule from a traced "
        "step to a number, as Optax makes. An Optax transformation goes in optimizer."
    )


def require_optimiser(optimiser: Any, weights: Any) -> None:
    if not all(callable(getattr(optimiser, name, None)) for name in ("init", "update")):
        raise TypeError(
            f"optimizer is a {type(optimiser).__name__}. Give an Optax transformation, such as "
            "optax.adam(1e-3)."
        )

    def update(weights: Any) -> Any:
        return descended(optimiser, weights, weights, jnp.zeros(()), optimiser.init(weights))

    try:
        jax.eval_shape(update, weights)
    except TypeError as error:
        raise ValueError(
            f"optimizer cannot take a step from the weights, a loss and its gradient: {error}. "
            "Give one without a line search."
        ) from error
