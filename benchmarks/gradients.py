"""Steps that `train` leaves, with each of its two gradients and with no training."""

import time

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.tables import print_header, print_row


def describe(solver, unseen):
    solutions = uq.solve_batch(unseen, solver, eps_rel=0, max_iter=50, fallback=False)
    solved = np.mean(solutions.status == uq.Status.SOLVED)
    return f"{np.mean(solutions.iterations):.1f} ({solved:.0%})"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_header(
        "Mean steps to 1e-6 on 256 unseen problems (share solved within 50), training time.",
        ["family", "untrained", "backprop", "smoothed"],
    )
    for family in (uq.families.linear_ocp, uq.families.svm):
        problems, unseen = family(512, seed=0), family(256, seed=1)
        untrained = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast())
        cells = [describe(untrained, unseen)]
        for gradient in ("backprop", "smoothed"):
            start = time.perf_counter()
            options = {"loss": "log-error", "gradient": gradient, "progress": False}
            solver = uq.train(problems, solver=untrained, **options)
            seconds = time.perf_counter() - start
            cells.append(f"{describe(solver, unseen)}, {seconds:.0f} s")
        print_row([family.__name__, *cells])
