"""Trains `fast/vehicle` and `fast/quadrotor` on the subproblems that SQP meets in those tasks."""

import jax
import numpy as np

import unrolled_qp as uq
from training.fast import DATA_SEED
from training.shipping import command_line, ship
from training.stretching import stretched

UPDATES = {"vehicle": 600, "quadrotor": 300}
# Each horizon with its time step as a share of the task's, its runs and the subproblems kept.
VARIANTS = (50, 1, 96, 768), (200, 1, 24, 160), (200, 0.25, 24, 160)


def collect(name, horizon, share, runs, kept):
    task = getattr(uq.tasks, name)
    solve = stretched(task, horizon, share)
    options = {"solver": "interior-point", "eps_abs": 1e-3, "max_iter": 20, "record": True}
    recorded = jax.lax.map(
        lambda one: solve(one, **options), task.draw(runs, DATA_SEED)
    ).subproblems()
    return recorded[np.random.default_rng(0).permutation(len(recorded))[:kept]]


def recipe(name):
    groups = [collect(name, *variant) for variant in VARIANTS]
    return uq.train(
        [group.problems for group in groups],
        solver="default",
        penalty=[group.penalty for group in groups],
        warm_start=[group.warm_start for group in groups],
        eps_abs=1e-4,
        steps=UPDATES[name],
        learn_start=False,  # SQP always has a warm start
    )


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("tasks", nargs="*", default=list(UPDATES))
    for name in parser.parse_args().tasks:
        ship(f"fast/{name}", recipe(name))
