"""Accurate solutions, for training and for generators that must know a problem is solvable."""

from typing import Any

import jax
import numpy as np

from unrolled_qp.engine.batch import solve_batch
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Solution

ACCURACY = 1e-9


def in_float64(batch: Any) -> Any:
    """Call this, and use its result, under `jax.enable_x64`."""
    return jax.tree.map(lambda array: np.asarray(array, np.float64), batch)


def reference_solutions(batch: QP, penalty: Any = None) -> Solution:
    """Interior-point solutions of a float64 batch, to 1e-9."""
    # The relative part only matters where rounding alone exceeds the absolute one.
    return solve_batch(batch, "interior-point", eps_abs=ACCURACY, eps_rel=1e-13, penalty=penalty)
