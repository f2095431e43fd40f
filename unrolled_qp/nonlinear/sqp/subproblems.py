"""The QPs recorded during SQP, in the form that `train` and `certify` take."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from unrolled_qp.problem import integers
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Solution


class Posed(NamedTuple):
    """A subproblem as the QP solver gets it."""

    qp: QP
    penalty: Float[Array, " m"]
    warm_start: Solution


class Subproblems(eqx.Module):
    """A batch of QPs as SQP posed them. It has a length, and can be indexed.

    Attributes:
        problems: The QPs, whose variable is the step.
        penalty: The penalty weight of each row of each QP.
        warm_start: The point from which each QP was solved.
        run: For each QP, the index of its SQP run along the result's first batch axis.
    """

    problems: QP
    penalty: Float[Array, "count m"]
    warm_start: Solution
    run: Int[Array, " count"]

    def __len__(self) -> int:
        return len(self.run)

    def __getitem__(self, index: Any) -> "Subproblems":
        chosen = np.atleast_1d(np.arange(len(self))[index])
        return jax.tree.map(lambda array: jax.device_put(np.asarray(array)[chosen]), self)

    def one_per_run(self, seed: int = 0) -> "Subproblems":
        """One random QP from each run. Independent runs then give a valid sample for `certify`."""
        order = np.random.default_rng(integers.seed(seed)).permutation(len(self))
        return self[order[np.unique(np.asarray(self.run)[order], return_index=True)[1]]]


def recorded_subproblems(record: Posed | None, iterations: Array) -> Subproblems:
    """Drops the unused slots. The arrays of `record` have the axes (*batch, max_iter, ...)."""
    if record is None:
        raise ValueError("This result holds no subproblems. Solve with record=True.")
    counts = np.asarray(iterations)
    is_used = np.arange(record.penalty.shape[-2]) < counts[..., None]
    run = np.nonzero(is_used)[0] if counts.ndim else np.zeros(counts, int)
    used = jax.tree.map(lambda array: np.asarray(array)[is_used], record)
    return jax.device_put(Subproblems(used.qp, used.penalty, used.warm_start, jnp.asarray(run)))
