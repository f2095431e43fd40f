"""Trains `default` from untrained weights, on generated problems alone."""

import jax

import unrolled_qp as uq
from training.mix import mix
from unrolled_qp.engine.catalogue import PRETRAINED

# Far from the seeds that tests, benchmarks and users pick, so that their problems are unseen.
DATA_SEED = 8_000_001


def recipe():
    untrained = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast(seed=0))
    return uq.train(mix(256, DATA_SEED), solver=untrained, steps=16000, depth=18, batch_size=32)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    uq.save_solver(PRETRAINED / "default.safetensors", recipe())
