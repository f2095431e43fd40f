"""Two estimates of a loss's gradient in the weights. Both leave out non-finite problems.

Each takes `losses`, which maps one set of weights per problem to one loss per problem, and
returns the mean loss and the gradient.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

Losses = Callable[[Float[Array, "problems weights"]], Float[Array, " problems"]]
Estimate = tuple[Float[Array, ""], Float[Array, " weights"]]

_NOISE = 0.04


def smoothed(losses: Losses, weights: Array, problems: int, key: PRNGKeyArray) -> Estimate:
    """The gradient of the loss averaged over Gaussian noise on the weights, from opposite pairs.

    It sees what a change of active set gains, which backpropagation cannot. Its variance grows
    with the number of weights. See Salimans et al., "Evolution Strategies as a Scalable
    Alternative to Reinforcement Learning".
    """
    noise = jax.random.normal(key, (problems, weights.size), weights.dtype)
    ahead, behind = jax.lax.map(losses, weights[None, None] + _NOISE * jnp.stack([noise, -noise]))
    slopes = ((ahead - behind) / (2 * _NOISE)).astype(weights.dtype)
    return _finite_means((ahead + behind) / 2, slopes[:, None] * noise)


def backpropagated(losses: Losses, weights: Array, problems: int, key: PRNGKeyArray) -> Estimate:
    """The gradient through the steps, with each problem's clipped to the median norm.

    A few problems have gradients that are orders larger, and would drown the others.
    """
    values, pull_back = jax.vjp(losses, jnp.tile(weights, (problems, 1)))
    (gradients,) = pull_back(jnp.ones_like(values))
    norms = jnp.linalg.norm(gradients, axis=1, keepdims=True)
    typical = jnp.nanmedian(norms)
    return _finite_means(values, gradients * jnp.where(norms > typical, typical / norms, 1))


ESTIMATORS = {"smoothed": smoothed, "backprop": backpropagated}


def _finite_means(values: Array, gradients: Array) -> Estimate:
    is_finite = jnp.isfinite(values) & jnp.isfinite(gradients).all(axis=1)
    total = jnp.where(is_finite[:, None], gradients, 0).sum(axis=0)
    return values.mean(where=is_finite), total / jnp.maximum(is_finite.sum(), 1).astype(total.dtype)
