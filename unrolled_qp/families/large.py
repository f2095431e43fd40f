"""Large problems. Each family is called as `family(count, seed=0, size=...)`.

At their default sizes, the first two are those of Oshin et al., "Deep FlexQP", section 5.2.
"""

import functools

import numpy as np
from scipy.sparse import diags_array, eye_array

from unrolled_qp.families.family import Arrays, Random, SizedFamily
from unrolled_qp.families.finance import factor_model
from unrolled_qp.families.fitting import svm_of

__all__ = ["banded", "portfolio", "svm"]

_REACH = 4  # of a band from the diagonal


@functools.partial(SizedFamily, size=10_000)
def portfolio(random: Random, size: int) -> Arrays:
    """`size` assets and 100 factors."""
    return factor_model(random, assets=size, factors=100)


@functools.partial(SizedFamily, size=10_000)
def svm(random: Random, size: int) -> Arrays:
    """`size` points, or the next even number, and 100 features."""
    return svm_of(random, features=100, points=size + size % 2, density=1)


@functools.partial(SizedFamily, size=10_000)
def banded(random: Random, size: int) -> Arrays:
    """`size` variables in a box, and as many inequalities. Each involves only its neighbours."""
    rng, offsets = random.values, range(min(_REACH + 1, size))

    def band() -> diags_array:
        return diags_array([rng.normal(size=size - k) for k in offsets], offsets=list(offsets))

    M, G = band(), band()
    return {
        "P": M.T @ M / len(offsets) + 0.1 * eye_array(size),
        "q": rng.normal(size=size),
        "G": G,
        "h": G @ rng.uniform(-1, 1, size) + rng.uniform(size=size),
        "lb": np.full(size, -1.0),
        "ub": np.full(size, 1.0),
    }
