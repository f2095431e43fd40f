"""The `osqp` package on our problems, with a fresh set-up for each."""

import numpy as np
import osqp

from benchmarks.accuracy import Arrays, error
from benchmarks.papers.counts import Counts
from benchmarks.ranges import answer_from, as_ranges, upper_triangle


def run(problem, **settings):
    """The package's answer to one `Arrays` problem, and its `info`."""
    solver, (C, lower, upper) = osqp.OSQP(), as_ranges(problem)
    solver.setup(
        upper_triangle(problem.P), problem.q, C.tocsc(), lower, upper, verbose=False, **settings
    )
    result = solver.solve(raise_error=False)
    return answer_from(problem, result.x, result.y), result.info


def steps(batch, **settings):
    """Its steps on each problem, with a test on every step unless `settings` say otherwise."""
    settings = {"check_termination": 1} | settings
    return np.array([run(Arrays.of(qp, sparse=True), **settings)[1].iter for qp in batch])


def seconds(batch, **settings):
    """Its own account of setting up and solving all the problems."""
    return sum(run(Arrays.of(qp, sparse=True), **settings)[1].run_time for qp in batch)


def counts(batch, tolerance, max_iter, **settings):
    """To an absolute tolerance, which the independent check confirms."""
    settings |= {"eps_abs": tolerance, "eps_rel": 0, "max_iter": max_iter, "check_termination": 1}
    problems = [Arrays.of(qp, sparse=True) for qp in batch]
    answers, infos = zip(*(run(problem, **settings) for problem in problems), strict=True)
    errors = np.array(list(map(error, problems, answers)))
    steps, updates = np.array([(info.iter, info.rho_updates) for info in infos]).T
    return Counts(errors <= tolerance, steps, 1 + updates)
