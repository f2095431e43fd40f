"""One solver on a few large problems, in a process of its own so that its memory shows."""

import dataclasses
import functools
import itertools
import resource
import sys
import time
from typing import NamedTuple

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.accuracy import Arrays, error
from benchmarks.common import TEST_SEED
from benchmarks.fresh_process import peak_growth
from benchmarks.timing import best_time


class Run(NamedTuple):
    """Means over the problems."""

    solved: float  # the share that passes the independent check
    steps: float
    seconds: float
    peak: float  # the gigabytes of the whole process
    working: float = np.nan  # the megabytes that one solve adds
    lowering: float = np.nan  # seconds, with the analysis of the pattern
    compiling: float = np.nan


def problems_of(family, count, **options):
    """One at a time, since a batch of them would fill the memory that is being measured."""
    for seed in range(TEST_SEED, TEST_SEED + count):
        yield getattr(uq.families.large, family)(1, seed, **options)[0]


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def ours(name, backend, tolerance, family, count, options):
    """`jit(solve)`, which returns the whole solution."""
    solver = dataclasses.replace(uq.load_solver(name), backend=backend)
    problems = problems_of(family, count, **options)
    first, start = next(problems), time.perf_counter()
    lowered = jax.jit(lambda qp: uq.solve(qp, solver, eps_abs=tolerance, eps_rel=0)).lower(first)
    lowering, solve = time.perf_counter() - start, lowered.compile()
    set_up = lowering, time.perf_counter() - start - lowering

    def run(qp):
        return jax.block_until_ready(solve(qp))

    # Only the first solve shows its memory, some of which the kernel keeps for the next.
    earlier_peak, (_, working), rows = peak_gigabytes(), peak_growth(lambda: run(first)), []
    for qp in itertools.chain([first], problems):
        solution = run(qp)
        passes = error(Arrays.of(qp, sparse=True), solution) <= tolerance
        rows.append((passes, solution.iterations, best_time(functools.partial(run, qp), budget=1)))
    return Run(*np.mean(rows, axis=0), max(earlier_peak, peak_gigabytes()), working, *set_up)


def theirs(set_up, tolerance, family, count, options):
    """`set_up(problem, tolerance)` is not timed. It gives a function for the answer and steps."""
    rows = []
    for qp in problems_of(family, count, **options):
        problem = Arrays.of(qp, sparse=True)
        solve, start = set_up(problem, tolerance), time.perf_counter()
        answer, steps = solve()
        seconds = time.perf_counter() - start
        rows.append((error(problem, answer) <= tolerance, steps, seconds))
    return Run(*np.mean(rows, axis=0), peak_gigabytes())
