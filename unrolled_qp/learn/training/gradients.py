"""Two estimates of a loss's gradient in the weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Weights = Float[Array, " weights"]
Loss = Callable[[Weights], Float[Array, ""]]
Estimate = tuple[Float[Array, ""], Weights]  # the loss and its gradient

NOISE = 0.04


def smoothed(loss: Loss, weights: Weights, noise: Weights, at_once: bool) -> Estimate:
    """The gradient of the loss under Gaussian noise on the weights, by antithetic sampling.

    Unlike backpropagation, it captures changes of the active set. Its variance grows
    with the number of weights. See Salimans et al., "Evolution Strategies as a Scalable
    Alternative to Reinforcement Learning". `at_once` makes one batch of the two runs.
    """
    pair = weights[None] + NOISE * jnp.stack([noise, -noise])
    ahead, behind = jax.vmap(loss)(pair) if at_once else jax.lax.map(loss, pair)
    return (ahead + behind) / 2, ((ahead - behind) / (2 * NOISE)).astype(weights.dtype) * noise


def backpropagated(loss: Loss, weights: Weights, noise: Weights, at_once: bool) -> Estimate:
    return jax.value_and_grad(loss)(weights)


def finite_means(values: Array, gradients: Array) -> Estimate:
    is_finite = jnp.isfinite(values) & jnp.isfinite(gradients).all(axis=1)
    total = jnp.where(is_finite[:, None], gradients, 0).sum(axis=0)
    return values.mean(where=is_finite), total / jnp.maximum(is_finite.sum(), 1).astype(total.dtype)


def clipped_means(values: Array, gradients: Array) -> Estimate:
    """Clips to the median norm. A few gradients are far larger, and would dominate the mean."""
    norms = jnp.linalg.norm(gradients, axis=1, keepdims=True)
    typical = jnp.nanmedian(norms)
    return finite_means(values, gradients * jnp.where(norms > typical, typical / norms, 1))


class Estimator(NamedTuple):
    of_one: Callable[[Loss, Weights, Weights, bool], Estimate]  # the noise is standard normal
    combine: Callable[[Array, Array], Estimate]


ESTIMATORS = {
    "smoothed": Estimator(smoothed, finite_means),
    "backprop": Estimator(backpropagated, clipped_means),
}
