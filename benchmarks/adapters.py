"""What one call through each adapter takes, beside a peer behind the same interface."""

from benchmarks import one_core  # noqa: F401, I001

import functools
import itertools
import timeit

import cvxpy as cp
import jax
import numpy as np
import osqp
import qpsolvers
import scipy.sparse

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from benchmarks.carts import mpc
from benchmarks.common import TEST_SEED
from benchmarks.tables import print_header, print_row
from unrolled_qp.interop import osqp as our_osqp
from unrolled_qp.interop.cvxpy import UnrolledQP
from unrolled_qp.interop.qpsolvers import solve_qp


def control_step(package, horizon, eps):
    seconds = []
    mpc(package.OSQP(), 25, horizon, seconds, eps_abs=eps, eps_rel=eps, verbose=False)
    return np.mean(seconds)


def mean_time(calls):
    return timeit.timeit(lambda: [call() for call in calls], number=1) / len(calls)


def compare(label, peer, ours, theirs):
    """They take turns, and the best of five passes counts."""
    best = np.min([(ours(), theirs()) for _ in range(5)], axis=0)
    print_row([label, f"{best[0] * 1e6:.0f}", f"{best[1] * 1e6:.0f} ({peer})"])


def through_qpsolvers(arrays, solve):
    P, G, A = map(scipy.sparse.csc_matrix, (arrays.P, arrays.G, arrays.A))
    return functools.partial(solve, P, arrays.q, G, arrays.h, A, arrays.b)


def through_cvxpy(arrays, solver):
    x, q = cp.Variable(len(arrays.q)), cp.Parameter(len(arrays.q))
    P, G, A = map(scipy.sparse.csc_array, (arrays.P, arrays.G, arrays.A))
    cost = cp.quad_form(x, P, assume_PSD=True) / 2 + q @ x
    q.value = arrays.q
    problem = cp.Problem(cp.Minimize(cost), [G @ x <= arrays.h, A @ x == arrays.b])
    return functools.partial(problem.solve, solver=solver, warm_start=False)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_header("Microseconds per call.", ["interface and problem", "`default`", "peer"])
    for horizon, eps in itertools.product((8, 50), (1e-3, 1e-6)):
        steps = (functools.partial(control_step, p, horizon, eps) for p in (our_osqp, osqp))
        compare(f"OSQP: {6 * horizon + 4} variables, to {eps:.0e}", "OSQP", *steps)
    piqp = functools.partial(qpsolvers.solve_qp, solver="piqp", eps_abs=1e-6)
    for name, peer, prepare, solvers in (
        ("qpsolvers", "PIQP", through_qpsolvers, (solve_qp, piqp)),
        ("CVXPY", "Clarabel", through_cvxpy, (UnrolledQP(), cp.CLARABEL)),
    ):
        for family in (uq.families.double_integrator, uq.families.portfolio):
            problems = list(map(Arrays.of, family(16, TEST_SEED)))
            calls = ([prepare(arrays, solver) for arrays in problems] for solver in solvers)
            passes = (functools.partial(mean_time, each) for each in calls)
            compare(f"{name}: {family.__name__}", peer, *passes)
