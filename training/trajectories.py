"""Trains `fast/vehicle` and `fast/quadrotor` on the subproblems that SQP meets in those tasks."""

import jax
import numpy as np

import unrolled_qp as uq
from training.fast import DATA_SEED
from training.shipping import command_line, ship

UPDATES = {"vehicle": 600, "quadrotor": 300}


def collect(name, count, seed):
    task = getattr(uq.tasks, name)

    def solve(one):
        return task.solve(one, solver="interior-point", eps_abs=1e-3, max_iter=40, record=True)

    return jax.lax.map(solve, task.draw(count, seed)).subproblems()


def recipe(name):
    recorded = collect(name, 128, DATA_SEED)
    recorded = recorded[np.random.default_rng(0).permutation(len(recorded))[:1536]]
    options = {"penalty": recorded.penalty, "warm_start": recorded.warm_start, "eps_abs": 1e-4}
    options |= {"steps": UPDATES[name], "learn_start": False}  # SQP always has a warm start
    return uq.train(recorded.problems, solver="default", **options)


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("tasks", nargs="*", default=list(UPDATES))
    for name in parser.parse_args().tasks:
        ship(f"fast/{name}", recipe(name))
