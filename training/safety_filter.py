"""Trains `fast/safety_filter`, a stochastic solver, and certifies it."""

import jax
import numpy as np

import unrolled_qp as uq
from training.fast import DATA_SEED
from training.shipping import command_line, ship

ACCURACY = 1e-4  # which the filter asks of a subproblem
_CHUNK = 100  # of scenarios, since each keeps room for all its steps' subproblems


@jax.jit
def _results(courses, keys):
    def drive(scenario):
        return uq.tasks.navigation.drive(*scenario, solver="default", record=True).results.search

    return jax.lax.map(drive, (courses, keys))


def collect(count, seed, one_per_run):
    """The arguments of `train` and `certify`, from the scenarios in which the filter had work."""
    scenarios = uq.tasks.navigation.draw(count, seed), jax.random.split(jax.random.key(seed), count)
    parts = []
    for first in range(0, count, _CHUNK):
        chunk = jax.tree.map(lambda array, first=first: array[first : first + _CHUNK], scenarios)
        recorded = _results(*chunk).subproblems()
        parts.append(recorded.one_per_run(first) if one_per_run else recorded)
    recorded = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    return {
        "problems": recorded.problems,
        "penalty": recorded.penalty,
        "warm_start": recorded.warm_start,
    }


def recipe():
    # The prior may see every subproblem of its scenarios. The bound needs independent ones.
    prior = uq.train(
        **collect(300, DATA_SEED, False), solver="default", eps_abs=ACCURACY, learn_start=False
    )
    sample = collect(2000, DATA_SEED + 1, True)
    solver = uq.train(**sample, solver=prior.stochastic(), steps=200, depth=5)
    return solver, uq.certify(solver, **sample, max_iter=20, eps_abs=ACCURACY, depth=5)


if __name__ == "__main__":
    command_line(__doc__).parse_args()
    solver, certificate = recipe()
    print(certificate)
    ship("fast/safety_filter", solver, certificate)
