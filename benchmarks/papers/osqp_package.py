"""The `osqp` package on our problems, with a fresh set-up for each."""

import numpy as np
import osqp
import scipy.sparse

from benchmarks.accuracy import Answer, Arrays, error


def run(problem, **settings):
    """The package's answer to one `Arrays` problem, and its `info`."""
    bounded = np.flatnonzero(np.isfinite(problem.lb) | np.isfinite(problem.ub))
    identity = scipy.sparse.eye(len(problem.q), format="csr")[bounded]
    solver = osqp.OSQP()
    solver.setup(
        P=scipy.sparse.triu(problem.P, format="csc"),
        q=problem.q,
        A=scipy.sparse.vstack([problem.G, problem.A, identity], format="csc"),
        l=np.r_[problem.h_lower, problem.b, problem.lb[bounded]],
        u=np.r_[problem.h, problem.b, problem.ub[bounded]],
        verbose=False,
        **settings,
    )
    result = solver.solve(raise_error=False)
    z, y, on_bounds = np.split(result.y, np.cumsum([len(problem.h), len(problem.b)]))
    z_box = np.zeros(len(problem.q))
    z_box[bounded] = on_bounds
    return Answer(result.x, y, z, z_box), result.info


def steps(batch, **settings):
    """Its steps on each problem, with a test on every step unless `settings` say otherwise."""
    settings = {"check_termination": 1} | settings
    return np.array([run(Arrays.of(qp, sparse=True), **settings)[1].iter for qp in batch])


def seconds(batch, **settings):
    """Its own account of setting up and solving all the problems."""
    return sum(run(Arrays.of(qp, sparse=True), **settings)[1].run_time for qp in batch)


def steps_and_share_solved(batch, tolerance, max_iter):
    """To an absolute tolerance, which the independent check confirms."""
    settings = {"eps_abs": tolerance, "eps_rel": 0, "max_iter": max_iter, "check_termination": 1}
    problems = [Arrays.of(qp, sparse=True) for qp in batch]
    answers, infos = zip(*(run(problem, **settings) for problem in problems), strict=True)
    errors = np.array(list(map(error, problems, answers)))
    return np.array([info.iter for info in infos]), np.mean(errors <= tolerance)
