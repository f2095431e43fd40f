"""Trains a return forecast for the portfolios it leads to, rather than for its accuracy.

The Flax NNX model is linear and the returns are not, so it must be wrong somewhere. Trained through
the QP layer, it puts its errors where they cost least. Regret is the mean-variance cost above that
of an investor who knows the true expected returns.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import unrolled_qp as uq

FEATURES = 4
RISK_AVERSION = 2.0


def make_market(assets, days, random):
    """The covariance, and each day's features, expected returns and realised returns."""
    loadings = 0.3 * random.normal(size=(assets, 2))
    covariance = loadings @ loadings.T + 0.1 * np.eye(assets)
    features = random.normal(size=(days, FEATURES))
    signals = features @ random.normal(size=(FEATURES, assets)) / np.sqrt(FEATURES)
    expected = (1 + signals / 3) ** 3 - 1
    realised = expected + random.multivariate_normal(np.zeros(assets), covariance, days)
    return covariance, features, expected, realised


def main(assets=10, days=5000, held_out_days=2000, steps=1000, batch_size=64, seed=0):
    random = np.random.default_rng(seed)
    covariance, features, expected, realised = make_market(assets, days + held_out_days, random)
    batches = random.integers(days, size=(steps, batch_size))
    held_out = slice(days, None)
    risk = RISK_AVERSION * covariance
    long_only = uq.QP(risk, np.zeros(assets), A=np.ones(assets), b=[1], lb=0)
    # Without smoothing, the forecast for an asset that is not held would get no gradient.
    layer = uq.QPLayer(long_only, smoothing=1e-3)

    def cost(forecasts, returns):
        holdings = layer(q=-forecasts).x
        return jnp.mean(jnp.sum(holdings * (holdings @ risk / 2 - returns), axis=1))

    def squared_error(forecasts, returns):
        return jnp.mean((forecasts - returns) ** 2)

    def trained(loss, batches):
        # The decision loss is not convex, and training from random weights often stalls.
        zeros = nnx.initializers.zeros
        model = nnx.Linear(FEATURES, assets, kernel_init=zeros, param_dtype=float, rngs=nnx.Rngs(0))
        adam = optax.adam(optax.cosine_decay_schedule(0.02, steps))
        optimiser = nnx.Optimizer(model, adam, wrt=nnx.Param)

        @nnx.jit
        def update(model, optimiser, features, returns):
            optimiser.update(model, nnx.grad(lambda model: loss(model(features), returns))(model))

        for batch in batches:
            update(model, optimiser, features[batch], realised[batch])
        return model

    models = {
        "untrained": trained(squared_error, []),
        "prediction-trained": trained(squared_error, batches),
        "decision-trained": trained(cost, batches),
    }
    # Scoring on expected returns takes the luck of the held-out days out of the comparison.
    held_out_cost = jax.jit(lambda forecasts: cost(forecasts, expected[held_out]))
    least_cost = held_out_cost(expected[held_out])
    forecasts = {name: model(features[held_out]) for name, model in models.items()}
    return {
        name: {
            "regret": float(held_out_cost(forecast) - least_cost),
            "squared_error": float(squared_error(forecast, realised[held_out])),
        }
        for name, forecast in forecasts.items()
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, figures in main().items():
        print(
            f"{name}: held-out regret {figures['regret']:.4f}, "
            f"mean squared error {figures['squared_error']:.3f}"
        )
