"""One timed and checked solve of a public problem."""

import time
from typing import NamedTuple

import jax

import unrolled_qp as uq
from benchmarks.accuracy import proves_infeasible
from benchmarks.cold_peers import NO_CLAIM
from benchmarks.public_data import EPS_ABS, verdict


class Result(NamedTuple):
    verdict: str
    seconds: float


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def run_ours(problem_set, entry, qp, problem):
    def solve():
        return jax.device_get(uq.solve(qp, eps_abs=EPS_ABS, eps_rel=problem_set.eps_rel))

    solution, seconds = timed(solve)  # with the analysis of the pattern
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
