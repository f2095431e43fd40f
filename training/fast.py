"""Trains `fast/FAMILY` for the named families, or for all nine."""

import unrolled_qp as uq
from training.shipping import command_line, ship, without_record

DATA_SEED = 7_000_001


def in_forms(name, count, seed, forms=("rows", "box")):
    """`count` problems of a family, as one batch for each form of bounds."""
    family = getattr(uq.families, name)
    return [
        family(count // len(forms), seed + i, bounds=bounds, pattern_seed=seed + i)
        for i, bounds in enumerate(forms)
    ]


def recipe(name):
    batches = in_forms(name, 2048, DATA_SEED)
    untrained = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast(seed=0))
    return uq.train(batches, solver=untrained, steps=1200)


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("families", nargs="*", default=uq.families.__all__)
    for name in parser.parse_args().families:
        ship(f"fast/{name}", without_record(recipe(name)))
