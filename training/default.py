"""Trains `default` from untrained weights, on generated problems alone."""

import unrolled_qp as uq
from training.mix import mix
from training.shipping import command_line, ship

DATA_SEED = 8_000_001


def recipe():
    untrained = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast(seed=0))
    return uq.train(mix(256, DATA_SEED), solver=untrained, steps=16000, depth=18, batch_size=32)


if __name__ == "__main__":
    command_line(__doc__).parse_args()
    ship("default", recipe())
