"""After how many solves `train` has saved the time that it took, on one core."""

from benchmarks import one_core  # noqa: F401, I001

import argparse
import time

import jax

import unrolled_qp as uq
from benchmarks import timing
from benchmarks.accuracy import Arrays
from benchmarks.tables import print_header, print_row


def measure(family):
    problems, unseen = family(512, seed=0), family(256, seed=2024)
    start = time.perf_counter()
    trained = uq.train(problems, progress=False)
    seconds = time.perf_counter() - start

    arrays = list(map(Arrays.of, unseen))
    solvers = {"trained": trained, "default": "default", "interior-point": "interior-point"}
    entrants = {name: timing.in_a_batch(solver, unseen, arrays) for name, solver in solvers.items()}
    ours, *others = timing.race(entrants, len(unseen)).values()
    savings = (other.seconds - ours.seconds for other in others)
    millions = (f"{seconds / saving / 1e6:.1f}" if saving > 0 else "never" for saving in savings)
    return [f"{seconds:.0f}", ours, *others, *millions]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "families", nargs="*", default=["double_integrator", "huber", "portfolio", "svm"]
    )
    jax.config.update("jax_enable_x64", True)
    print_header(
        "Training in seconds, solving in microseconds per QP, and payback in millions of solves.",
        [
            "family",
            "training",
            "trained",
            "`default`",
            "`interior-point`",
            "against `default`",
            "against `interior-point`",
        ],
    )
    for name in parser.parse_args().families:
        print_row([name, *measure(getattr(uq.families, name))])
