"""What the tasks share."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from unrolled_qp.problem import integers
from unrolled_qp.problem.arrays import default_float

Task = TypeVar("Task")

GOAL_RADIUS = 0.25  # The goal is only a cost, so an optimal path ends a little short of it.


def batch_of(draw_one: Callable[[np.random.Generator], Task], count: int, seed: int) -> Task:
    """Each task has a stream of its own, so a larger count only adds tasks."""
    count, seed = integers.positive("count", count), integers.seed(seed)
    tasks = [draw_one(np.random.default_rng([seed, index])) for index in range(count)]
    return jax.tree.map(lambda *parts: jnp.asarray(np.stack(parts), default_float()), *tasks)
