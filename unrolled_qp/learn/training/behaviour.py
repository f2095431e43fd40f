"""Telling a caller's functions apart by what they give on fixed inputs.

A name says too little, and code or a traced program changes with the versions of Python and JAX.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from unrolled_qp.engine.path import Quantities, path_from
from unrolled_qp.learn.losses import Loss
from unrolled_qp.learn.path import shapes_of_point
from unrolled_qp.learn.training.optimisers import descended
from unrolled_qp.problem.qp import QP

_UPDATES = 100
_STEPS = np.append(0, 2 ** np.arange(17)).astype(np.int32)


def of_loss(loss: Loss, qp: QP, depth: int) -> list[float]:
    """On paths far from their solution and near it, since a loss may saturate."""
    shapes, values, measure = shapes_of_point(qp), [], jax.jit(lambda path: loss(path))
    solution = tuple(1 + _irregular(shape, 1) / 2 for shape in shapes[:2])
    factors = Quantities._make(1 + _irregular(shape, 2) / 2 for shape in shapes)
    for error, least in ((3, -1), (0.1, -1), (1e-3, 1.1), (1e-7, 1.1)):
        x, y, residual, gap, slack = (
            error * (1 + least + _irregular((depth + 1, *shape), 3 + index))
            for index, shape in enumerate(shapes)
        )
        points = Quantities(solution[0] + x, solution[1] + y, residual, gap, slack)
        values.append(measure(jax.tree.map(np.asarray, path_from(points, solution, factors))))
    return _plain(values)


def of_schedule(schedule: optax.Schedule) -> list[float]:
    return _plain(jax.jit(jax.vmap(schedule))(_STEPS))


def of_optimiser(optimiser: optax.GradientTransformation, like: Any) -> list[float]:
    """How far it moves fixed weights, along fixed gradients."""
    flat, rebuild = ravel_pytree(like)

    @jax.jit
    def update(weights: Any, memory: Any, gradient: Any) -> Any:
        weights, memory = descended(optimiser, weights, rebuild(gradient), jnp.ones(()), memory)
        return weights, memory, jnp.abs(ravel_pytree(weights)[0] - first).mean()

    first = (0.1 * _irregular(flat.shape, 1)).astype(flat.dtype)
    weights, distances = rebuild(first), []
    memory = optimiser.init(weights)
    for step in range(_UPDATES):
        gradient = 10.0 ** (1 - step % 4) * (0.5 + _irregular(flat.shape, 2 + step))
        weights, memory, distance = update(weights, memory, gradient.astype(flat.dtype))
        distances.append(distance)
    return _plain(distances[:: _UPDATES // 9])


def agree(values: Any, others: Any, tolerance: float) -> bool:
    """To rounding, which differs among processors."""
    are_lists = isinstance(values, list) and isinstance(others, list)
    return are_lists and np.allclose(values, others, rtol=tolerance, atol=0)


def _irregular(shape: Any, seed: int) -> Any:
    """Within -1 and 1. Unlike a generator's draws, these stay the same in every NumPy."""
    return np.sin(seed * (1 + np.arange(np.prod(shape, dtype=int))) ** 1.5).reshape(shape)


def _plain(values: Any) -> list[float]:
    return np.nan_to_num(np.array(values, float), nan=-1e300).tolist()
