"""Dense random problems (appendix G.1)."""

import numpy as np

from unrolled_qp.families.family import Arrays, Family, Random


@Family
def random_qp(random: Random) -> Arrays:
    """50 variables and 40 inequalities, all dense."""
    return _dense(random.values, n=50, m=40)


@Family
def random_qp_eq(random: Random) -> Arrays:
    """50 variables, 25 inequalities and 20 equalities, all dense."""
    arrays = _dense(random.values, n=50, m=25)
    A = random.values.normal(size=(20, 50))
    return arrays | {"A": A, "b": A @ random.values.normal(size=50)}


def _dense(rng: np.random.Generator, n: int, m: int) -> Arrays:
    M, G = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    return {"P": M.T @ M + np.eye(n), "q": rng.normal(size=n), "G": G, "h": G @ rng.normal(size=n)}
