"""The seven families of Stellato et al., "OSQP: An Operator Splitting Solver for Quadratic
Programs", appendix A. Each is called as `family(count, seed=0, size=...)`.
"""

import functools

import numpy as np

from unrolled_qp.families.control import random_regulator
from unrolled_qp.families.family import Arrays, Random, SizedFamily
from unrolled_qp.families.finance import factor_model
from unrolled_qp.families.fitting import huber_of, lasso_of, svm_of

__all__ = ["control", "equality_qp", "huber", "lasso", "portfolio", "random_qp", "svm"]

_DENSITY = 0.15


@functools.partial(SizedFamily, size=50)
def random_qp(random: Random, size: int) -> Arrays:
    """`size` variables, and ten times as many inequalities."""
    rng, G = random.values, random.sparse_normal((10 * size, size), _DENSITY)
    h = G @ rng.normal(size=size) + rng.uniform(size=len(G))
    return _random_cost(random, size) | {"G": G, "h": h}


@functools.partial(SizedFamily, size=50)
def equality_qp(random: Random, size: int) -> Arrays:
    """`size` variables, and half as many equalities."""
    A = random.sparse_normal((size // 2, size), _DENSITY)
    return _random_cost(random, size) | {"A": A, "b": A @ random.values.normal(size=size)}


@functools.partial(SizedFamily, size=5)
def portfolio(random: Random, size: int) -> Arrays:
    """`size` factors, and 100 times as many assets."""
    return factor_model(random, assets=100 * size, factors=size)


@functools.partial(SizedFamily, size=10)
def lasso(random: Random, size: int) -> Arrays:
    """`size` features, and 100 times as many points."""
    return lasso_of(random, features=size, points=100 * size)


@functools.partial(SizedFamily, size=10)
def huber(random: Random, size: int) -> Arrays:
    """`size` features, and 100 times as many points."""
    return huber_of(random, features=size, points=100 * size)


@functools.partial(SizedFamily, size=10)
def svm(random: Random, size: int) -> Arrays:
    """`size` features, and 100 times as many points."""
    return svm_of(random, features=size, points=100 * size, density=_DENSITY)


@functools.partial(SizedFamily, size=10, can_be_infeasible=True)
def control(random: Random, size: int) -> Arrays:
    """`size` states and half as many inputs, over 10 steps."""
    rng = random.values
    poles, modes = np.linalg.eig(np.eye(size) + 0.1 * rng.normal(size=(size, size)))
    poles = np.where(np.abs(poles) < 0.99, poles, poles / (np.abs(poles) + 0.01))
    A = ((modes * poles) @ np.linalg.inv(modes)).real
    return random_regulator(rng, A, inputs=max(size // 2, 1), max_cost=1, max_input=1)


def _random_cost(random: Random, n: int) -> Arrays:
    M = random.sparse_normal((n, n), _DENSITY)
    return {"P": M @ M.T + 0.01 * np.eye(n), "q": random.values.normal(size=n)}
