"""Trains `fast/FAMILY` for the named families, or for all nine."""

import argparse

import jax

import unrolled_qp as uq
from unrolled_qp.engine.catalogue import PRETRAINED

# Far from the seeds that tests, benchmarks and users pick, so that their problems are unseen.
DATA_SEED = 7_000_001


def recipe(name):
    family = getattr(uq.families, name)
    batches = [
        family(1024, DATA_SEED + i, bounds=bounds, pattern_seed=DATA_SEED + i)
        for i, bounds in enumerate(["rows", "box"])
    ]
    untrained = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast(seed=0))
    return uq.train(batches, solver=untrained, steps=6000, batch_size=32)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=uq.families.__all__)
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().families:
        uq.save_solver(PRETRAINED / "fast" / f"{name}.safetensors", recipe(name))
