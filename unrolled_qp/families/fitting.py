"""Fitting a linear model to data (appendices G.3 to G.5)."""

import numpy as np
from scipy.sparse import eye_array

from unrolled_qp.families.family import Arrays, Family, Random, diagonal, sparse_hstack


@Family
def svm(random: Random) -> Arrays:
    """Minimise x'x + 1't with t >= labels * (data @ x) + 1 and t >= 0: 10 features, 200 points."""
    return svm_of(random, features=10, points=200, density=1)


def svm_of(random: Random, features: int, points: int, density: float) -> Arrays:
    labels = np.repeat([1.0, -1.0], points // 2)[:, None]
    data = random.values.normal(labels / features, features**-0.5, (points, features))
    if density < 1:
        data *= random.pattern.random(data.shape) < density
    return {
        "P": diagonal(np.r_[np.full(features, 2.0), np.zeros(points)]),
        "q": np.r_[np.zeros(features), np.ones(points)],
        "G": sparse_hstack(labels * data, -eye_array(points)),
        "h": np.full(points, -1.0),
        "lb": np.r_[np.full(features, -np.inf), np.zeros(points)],
    }


@Family
def lasso(random: Random) -> Arrays:
    """Minimise y'y + weight * 1't with y = data @ x - b and |x| <= t: 5 features, 500 points."""
    return lasso_of(random, features=5, points=500)


def lasso_of(random: Random, features: int, points: int) -> Arrays:
    rng = random.values
    data = random.sparse_normal((points, features), density=0.15)
    truth = rng.normal(0, features**-0.5, features) * (rng.random(features) < 0.5)
    b = data @ truth + rng.normal(size=points)
    weight = np.abs(data.T @ b).max() / 5
    one, gap = np.eye(features), np.zeros((features, points))
    return {
        "P": diagonal(np.r_[np.zeros(features), np.full(points, 2.0), np.zeros(features)]),
        "q": np.r_[np.zeros(features + points), np.full(features, weight)],
        "G": np.block([[one, gap, -one], [-one, gap, -one]]),
        "h": np.zeros(2 * features),
        "A": sparse_hstack(data, -eye_array(points), gap.T),
        "b": b,
    }


@Family
def huber(random: Random) -> Arrays:
    """Minimise u'u + 2 * 1'(r + s) with data @ x - b = u + r - s and r, s >= 0.

    10 features and 100 points, of which 5% are outliers.
    """
    return huber_of(random, features=10, points=100)


def huber_of(random: Random, features: int, points: int) -> Arrays:
    rng = random.values
    data = random.sparse_normal((points, features), density=0.15)
    is_outlier = rng.random(points) < 0.05
    noise = np.where(is_outlier, rng.uniform(0, 10, points), rng.normal(0, 0.5, points))
    one = eye_array(points)
    return {
        "P": diagonal(np.r_[np.zeros(features), np.full(points, 2.0), np.zeros(2 * points)]),
        "q": np.r_[np.zeros(features + points), np.full(2 * points, 2.0)],
        "A": sparse_hstack(data, -one, -one, one),
        "b": data @ rng.normal(0, features**-0.5, features) + noise,
        "lb": np.r_[np.full(features + points, -np.inf), np.zeros(2 * points)],
    }
