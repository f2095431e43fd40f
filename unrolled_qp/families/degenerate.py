"""The generator of Bertoncini et al., "Reinforcement learning for online hyperparameter tuning in
convex quadratic programming", section 3.3.
"""

from typing import Any

import numpy as np

from unrolled_qp.families.family import Arrays, Family, Random
from unrolled_qp.problem import integers
from unrolled_qp.problem.qp import QP

_USUAL_SIZE = 25  # at which a row has two to five entries; the density stays the same at others


def ill_conditioned(
    count: int,
    seed: int = 0,
    *,
    size: int = _USUAL_SIZE,
    condition: tuple[float, float] = (1e15, 1e20),
    pattern_seed: int = 0,
    **options: Any,
) -> QP:
    """Problems with a badly scaled P of half rank, and half of the rows duplicated.

    Args:
        count: The number of problems.
        seed: Draws their values.
        size: The number of variables.
        condition: The range from which the squared ratio of P's first and last column scales is
            drawn.
        pattern_seed: Draws the numbers of rows, and the pattern.
        **options: The options that all families take.
    """
    n = integers.positive("size", size)
    pattern_seed = integers.non_negative("pattern_seed", pattern_seed)
    if np.shape(condition) != (2,) or not 1 <= condition[0] <= condition[1] < np.inf:
        raise ValueError(f"condition is {condition!r}. Give the least and the most, from 1 up.")
    fewer, more, entries = np.random.default_rng([n, pattern_seed]).uniform(2, 5, size=3)
    density = entries / _USUAL_SIZE

    def ill_conditioned(random: Random) -> Arrays:
        rng = random.values
        decay = _log_uniform(rng, *condition) ** -np.linspace(0, 0.5, n)
        W = _rows(random, max(n // 2, 1), n, density) * decay
        A, G = (_rows(random, round(rows), n, density) for rows in (n / fewer, n * more))

        # A solution is planted, at a scale that spreads the cold start's residuals as in the paper.
        primal, dual = _log_uniform(rng, 1e-2, 1e2), _log_uniform(rng, 1e-2, 1e2)
        is_active = rng.permutation(len(G)) < rng.uniform(0.5, 1) * (n - len(A))
        x, slack = primal * rng.normal(size=n), primal * rng.uniform(size=len(G)) * ~is_active
        y, z = dual * rng.normal(size=len(A)), dual * rng.uniform(size=len(G)) * is_active
        P = W.T @ W
        constraints = {"G": G, "h": G @ x + slack, "A": A, "b": A @ x}
        repeated = {name: np.r_[rows, rows[: len(rows) // 2]] for name, rows in constraints.items()}
        return {"P": P, "q": -P @ x - A.T @ y - G.T @ z} | repeated

    return Family(ill_conditioned)(count, seed, pattern_seed=pattern_seed, **options)


def _rows(random: Random, rows: int, columns: int, density: float) -> np.ndarray:
    """Sparse and normal, with no row empty."""
    is_entry = random.pattern.random((rows, columns)) < density
    empty = np.flatnonzero(~is_entry.any(axis=1))
    is_entry[empty, random.pattern.integers(columns, size=len(empty))] = True
    return random.values.normal(size=(rows, columns)) * is_entry


def _log_uniform(rng: np.random.Generator, least: float, most: float) -> float:
    return float(np.exp(rng.uniform(np.log(float(least)), np.log(float(most)))))
