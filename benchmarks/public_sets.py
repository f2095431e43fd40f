"""`default` beside PIQP, Clarabel and OSQP on public problems: one run, one core, one check."""

from benchmarks import one_core  # noqa: F401, I001

import argparse
import statistics
import sys
from pathlib import Path

import jax

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from benchmarks.cold_peers import COLD_PEERS
from benchmarks.public_data import DATA, problem_sets
from benchmarks.public_runs import run_ours, run_peer
from benchmarks.tables import print_header, print_row

SHIFT = 0.01  # seconds


def measure(problem_set, solvers):
    results = {name: [] for name in solvers}
    for entry in problem_set.entries:
        qp = uq.load(entry.path)
        case = problem_set, entry, qp, Arrays.of(qp, sparse=True)
        for name in solvers:
            result = run_ours(*case) if name == "default" else run_peer(COLD_PEERS[name], *case)
            results[name].append(result)
        cells = (f"{name} {r[-1].verdict} {r[-1].seconds:.4f}" for name, r in results.items())
        print(entry.name, *cells, sep=", ", file=sys.stderr, flush=True)
    return results


def summary(results, limit):
    """The counts, and the shifted geometric mean time, in which a failure takes the limit."""
    verdicts = [result.verdict for result in results]
    times = [min(r.seconds, limit) if r.verdict == "right" else limit for r in results]
    mean = statistics.geometric_mean(seconds + SHIFT for seconds in times) - SHIFT
    late = sum(r.verdict == "right" and r.seconds > limit for r in results)
    right = f"{verdicts.count('right')} of {len(results)}" + (f" ({late} late)" if late else "")
    return right, verdicts.count("inexact"), verdicts.count("wrong"), f"{1e3 * mean:.3g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help="medium, netlib, infeasible, robots or large")
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--solvers", nargs="+", default=["default", *COLD_PEERS])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    sets = problem_sets(arguments.data)
    print_header(
        "Times are shifted geometric means.",
        ["set", "solver", "right", "inexact", "wrong", "time (ms)"],
    )
    for name in arguments.sets or sets:
        for solver, results in measure(sets[name], arguments.solvers).items():
            print_row([name, solver, *summary(results, sets[name].seconds)])


if __name__ == "__main__":
    main()
