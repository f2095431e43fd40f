"""The arithmetic of PAC-Bayes bounds, as in Oshin et al., "Deep FlexQP", appendix L."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float
from scipy.special import rel_entr

_FOR_SAMPLING = 0.1  # the share of delta spent on the Monte Carlo estimate over the weights


def inverse_kl(mean: float, allowance: float) -> float:
    """The largest q with KL(Bernoulli(mean) || Bernoulli(q)) <= allowance, rounded up."""
    if not (0 <= mean <= 1 and allowance >= 0):  # NaN proves nothing
        return 1.0
    low, high = mean, 1.0
    while low < (middle := (low + high) / 2) < high:
        if rel_entr(mean, middle) + rel_entr(1 - mean, 1 - middle) > allowance:
            high = middle
        else:
            low = middle
    return high


def risk_bound(
    mean: float, problems: int, repeats: int, divergence: float | None, delta: float
) -> float:
    """A bound on the expected value of a loss in [0, 1] that fails with probability `delta`.

    `mean` is over `repeats` draws of the weights for each problem. Every pair has its own draw, so
    the terms are independent, and equation 68 holds with their total count. A `divergence` of None
    means fixed weights, for which Chernoff's bound is enough.
    """
    if divergence is None:
        return inverse_kl(mean, math.log(1 / delta) / problems)
    on_sample = inverse_kl(mean, math.log(2 / (_FOR_SAMPLING * delta)) / (problems * repeats))
    slack = math.log(2 * math.sqrt(problems) / ((1 - _FOR_SAMPLING) * delta))
    return inverse_kl(on_sample, (divergence + slack) / problems)


def complexity(divergence: Float[Array, ""], problems: ArrayLike) -> Float[Array, ""]:
    """What the looser form of equation 66 adds to the sample's loss, with the paper's delta."""
    return jnp.sqrt((divergence + jnp.log(2 * jnp.sqrt(problems) / 0.009)) / (2 * problems))
