"""A number for each problem of a batch, from a solver's path on it."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from unrolled_qp.engine import arguments
from unrolled_qp.engine.batching import programs
from unrolled_qp.engine.batching.groups import in_groups
from unrolled_qp.engine.path import Path
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.learn.path import path_of
from unrolled_qp.solvers.solver import Solver, drawn


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Measure:
    function: Callable[[Path], Array]
    depth: int

    def of_one(self, solver: Solver, example: Examples, key: Array | None) -> Array:
        return self.function(path_of(drawn(solver, key), example, self.depth))

    def of_each(self, solver: Solver, examples: Examples, key: PRNGKeyArray | None) -> np.ndarray:
        """In bounded memory. A stochastic solver draws weights for each problem."""
        keys = arguments.keys_for(solver, key, examples.problems.batch_shape)
        return np.asarray(programs.call(_of_each, self, solver, examples, keys))


def _of_each(measure: Measure, solver: Solver, examples: Examples, keys: Array | None) -> Array:
    def one(data: tuple[Examples, Array | None], solver: Solver) -> Array:
        return measure.of_one(solver, *data)

    return jax.vmap(lambda data: in_groups(one, data, solver))((examples, keys))
