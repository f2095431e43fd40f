"""What training minimises."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from unrolled_qp.engine.preparation import prepare
from unrolled_qp.engine.solver import Solver
from unrolled_qp.engine.unroll import iterates
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.standard import Point

# Below this relative error, the reference's own error would drive the loss.
_FLOOR = 1e-7


def log_error(solver: Solver, qp: QP, reference: Point, depth: int) -> Float[Array, ""]:
    """The mean, over `depth` steps, of the log of the relative primal and dual error.

    The logarithm values every digit alike, so late steps count as much as early ones. The error
    is that of the equilibrated problem, where x and the multipliers have like units.
    """
    prepared = prepare(qp, penalty=None, start=None, backend=solver.backend)
    target = jnp.concatenate(jax.tree.leaves(prepared.scaling.apply(reference)))
    path = jnp.concatenate(jax.tree.leaves(iterates(solver, prepared, depth).point), axis=1)
    squared = jnp.sum((path - target[None]) ** 2, axis=1) / (jnp.sum(target**2) + _FLOOR)
    return jnp.mean(jnp.log(squared + _FLOOR**2)) / 2
