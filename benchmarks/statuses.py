"""How often a status is wrong or missing, and what infeasible problems cost a batch."""

from benchmarks import one_core  # noqa: F401, I001

import argparse
import itertools

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks import timing
from benchmarks.common import TEST_SEED
from benchmarks.known_statuses import are_wrong, batch_of, far_starts, known_problems
from benchmarks.tables import print_header, print_row

# The variables, the rows of G and those of A, with each size's share of the problems.
SHAPES = {(4, 3, 1): 0.3, (9, 12, 4): 0.45, (30, 30, 8): 0.21, (50, 60, 10): 0.04}
CONTROL = "linear_ocp", "double_integrator", "oscillating_masses"


def report_claims(count, seed):
    print_header(
        f"{count} problems of known status, in units that differ by up to 1e6 each way.",
        ["precision", "start", "`SOLVED` though unbounded", "other wrong claims", "no claim"],
    )
    sets = [known_problems(round(share * count), shape, seed) for shape, share in SHAPES.items()]
    for dtype, start in itertools.product(("float64", "float32"), ("cold", "far")):
        counts = np.zeros(3, int)
        for problems in sets:
            batch = batch_of([problem.arrays for problem in problems], dtype)
            found = uq.solve_batch(batch, warm_start=far_starts(batch) if start == "far" else None)
            is_wrong = are_wrong(problems, found, 1e-4 if dtype == "float64" else 1e-2)
            has_ray = np.array([problem.status == uq.Status.UNBOUNDED for problem in problems])
            is_missed = has_ray & (found.status == uq.Status.SOLVED)
            kinds = is_missed, is_wrong & ~is_missed, found.status >= uq.Status.MAX_ITER
            counts += np.sum(kinds, axis=1)
        print_row([dtype, start, *counts])


def with_infeasible(family, count):
    """A feasible batch, and the same with every eighth problem made infeasible."""
    batch = getattr(uq.families, family)(count, TEST_SEED)
    b = np.array(batch.b)
    # The weights must then sum to -1, or the state starts where the inputs cannot hold it.
    b[::8] *= -1 if family == "portfolio" else 30
    return batch, batch.replace(b=b)


def report_slowdown(count):
    print_header(
        "A batch with one infeasible problem in eight, in microseconds per QP.",
        ["family", "infeasible", "their steps", "all feasible", "mixed", "slowdown"],
    )
    solve = jax.jit(jax.vmap(uq.solve))
    for family in (*CONTROL, "portfolio"):
        batches = with_infeasible(family, count)
        found = solve(batches[1])
        runs = (timing.Entrant(lambda b=b: solve(b).x.block_until_ready(), 1) for b in batches)
        feasible, mixed = timing.race(dict(enumerate(runs)), count).values()
        is_infeasible = found.status == uq.Status.INFEASIBLE
        share, steps = (
            f"{is_infeasible.mean():.1%}",
            f"{found.iterations[is_infeasible].mean():.0f}",
        )
        print_row(
            [family, share, steps, feasible, mixed, f"{mixed.seconds / feasible.seconds:.1f}"]
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=["claims", "slowdown"])
    parser.add_argument("--count", type=int, default=10_000, help="problems of known status")
    parser.add_argument("--batch", type=int, default=1024, help="problems in a timed batch")
    parser.add_argument("--seed", type=int, default=TEST_SEED)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if "claims" in (arguments.only or ["claims"]):
        report_claims(arguments.count, arguments.seed)
    if "slowdown" in (arguments.only or ["slowdown"]):
        report_slowdown(arguments.batch)


if __name__ == "__main__":
    main()
