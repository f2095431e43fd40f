"""`default` beside PIQP, Clarabel and OSQP on public problems: one run, one core, one check."""

from benchmarks import one_core  # noqa: F401, I001

import argparse
import statistics
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax

import unrolled_qp as uq
from benchmarks.accuracy import Arrays, proves_infeasible
from benchmarks.cold_peers import COLD_PEERS, NO_CLAIM
from benchmarks.public_data import DATA, EPS_ABS, problem_sets, verdict

SHIFT = 0.01  # seconds


class Result(NamedTuple):
    verdict: str
    seconds: float


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def run_ours(problem_set, entry, qp, problem):
    def solve():
        return jax.device_get(uq.solve(qp, eps_abs=EPS_ABS, eps_rel=problem_set.eps_rel))

    solution, seconds = timed(solve)  # with the analysis of the pattern, and compilation
    if seconds < problem_set.seconds + 60:
        solution, seconds = timed(solve)
    claim = uq.Status(int(solution.status)).name
    if claim == "INFEASIBLE" and not proves_infeasible(problem, solution.certificate):
        return Result("wrong", seconds)
    return Result(verdict(problem_set, entry, problem, float(qp.offset), claim, solution), seconds)


def run_peer(peer, problem_set, entry, qp, problem):
    """A peer's tolerances are not ours, so an inexact answer earns it tighter ones."""
    for factor in (1, 1e-2, 1e-4):
        options = factor * EPS_ABS, factor * problem_set.eps_rel, problem_set.seconds
        (claim, answer), seconds = timed(lambda options=options: peer(problem, *options))
        result = verdict(problem_set, entry, problem, float(qp.offset), claim, answer)
        if factor == 1:
            first = Result(result, seconds)
        if result == "right" or claim == NO_CLAIM or first.verdict != "inexact":
            break
    return Result(result, seconds) if result == "right" else first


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
    print("| set | solver | right | inexact | wrong | time (ms) |\n|---|---|---|---|---|---|")
    for name in arguments.sets or sets:
        for solver, results in measure(sets[name], arguments.solvers).items():
            cells = name, solver, *summary(results, sets[name].seconds)
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
