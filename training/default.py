"""Trains `default` from untrained weights, on generated problems alone."""

import unrolled_qp as uq
from training.applications import applications
from training.mix import mix
from training.shipping import command_line, ship, without_record

DATA_SEED = 8_000_001


def recipe():
    untrained = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast(seed=0))
    problems = mix(256, DATA_SEED) + applications(96, DATA_SEED)
    options = {"steps": 24000, "depth": 40, "batch_size": 24, "learning_rate": 0.01}
    return uq.train(problems, solver=untrained, learn_start=False, **options)


if __name__ == "__main__":
    command_line(__doc__).parse_args()
    ship("default", without_record(recipe()))
