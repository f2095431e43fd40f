"""Test problems, and answers that owe nothing to unrolled_qp."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import clarabel
import jax
import numpy as np
import scipy.linalg
import scipy.sparse

import unrolled_qp as uq
from benchmarks.accuracy import Arrays, error, proves_infeasible, proves_unbounded

ROOT = Path(__file__).parents[1]
SAMPLE = ROOT / "tests" / "files" / "sample.qps"


def mixed_arrays(seed, infeasible=False):
    """8 variables with every kind of row and bound: one- and two-sided, fixed and free."""
    rng, inf = np.random.default_rng(seed), np.inf
    M, G, A = rng.normal(size=(8, 8)), rng.normal(size=(7, 8)), rng.normal(size=(2, 8))
    x = rng.normal(size=8)
    if infeasible:
        G[1] = G[0]
    h_lower = G @ x - np.array([inf, 0.3, 0.2, 0.1, 0, inf, inf])
    h = G @ x + np.array([0.2, inf, 0.3, 0.1, 0, inf, 0.5])
    if infeasible:
        h_lower[1] = h[0] + 1
    return {
        "P": M.T @ M / 8 + 0.1 * np.eye(8),
        "q": 3 * rng.normal(size=8),
        "G": G,
        "h": h,
        "h_lower": h_lower,
        "A": A,
        "b": A @ x,
        "lb": x - np.array([0.1, 0.2, inf, inf, 0, 0.3, 1, inf]),
        "ub": x + np.array([0.1, inf, 0.2, inf, 0, 0.3, 1, inf]),
        "offset": 1.5,
    }


def mixed(seed, infeasible=False):
    return uq.QP(**mixed_arrays(seed, infeasible))


def mixed_batch(count, infeasible=False):
    return uq.stack(mixed(seed, infeasible) for seed in range(count))


@functools.cache
def scattered(n, seed=0, per_row=4):
    """A feasible problem with nonzeros at random places, whose factor fills in heavily."""
    rng = np.random.default_rng([n, seed])

    def matrix(rows):
        options = {"rng": rng, "data_sampler": lambda size: rng.normal(size=size)}
        return scipy.sparse.random_array((rows, n), density=min(per_row / n, 1), **options)

    M, G, A, x = matrix(n), matrix(n), matrix(n // 5), rng.uniform(-1, 1, n)
    P = M.T @ M / per_row + 0.05 * scipy.sparse.eye_array(n)
    return uq.QP(P, rng.normal(size=n), G, G @ x + rng.uniform(size=n), A, A @ x, lb=-1, ub=1)


def problems_in(folder, count):
    """Fills a new folder with the sample problem, at other costs for each `count`."""
    folder.mkdir()
    for index in range(count):
        cost = f"{np.random.default_rng([count, index]).normal():18.6f}"
        text = SAMPLE.read_text().replace("               1.5", cost)
        (folder / f"{index}.qps").write_text(text)


def in_jax(name, backend="native"):
    """A built-in solver that takes its steps in JAX, and not in the fused kernel."""
    solver = uq.load_solver(name)
    return uq.Solver(solver.method, solver.policy, budget=solver.budget, backend=backend)


def member(tree, index):
    return jax.tree.map(lambda array: np.asarray(array)[index], tree)


def errors(batch, solutions, eps_rel=0):
    """The independent check's error for each problem."""
    problems = enumerate(map(Arrays.of, batch))
    return np.array([error(problem, member(solutions, i), eps_rel) for i, problem in problems])


def assert_claim_holds(problem, solution):
    """Checks all that a status promises without a penalty, at the default tolerances."""
    status, x, certificate = solution.status, np.array(solution.x), solution.certificate
    assert ((problem.lb <= x) & (x <= problem.ub)).all()
    assert status != uq.Status.SOLVED or error(problem, solution, eps_rel=1e-9) <= 1e-6
    assert status != uq.Status.INFEASIBLE or proves_infeasible(problem, certificate)
    if status == uq.Status.UNBOUNDED:
        assert proves_unbounded(problem, certificate.ray)
        assert solution.violation <= 1e-6
    multipliers = np.r_[certificate.y, certificate.z, certificate.z_box]
    for proof, of in ((multipliers, uq.Status.INFEASIBLE), (certificate.ray, uq.Status.UNBOUNDED)):
        assert 1 <= np.abs(proof).max() < 2 if status == of else not np.any(proof)


def oracle(qp, penalty=np.inf):
    """Clarabel's x, or None if it finds the problem infeasible. Penalised rows get slacks."""
    P, q, G, h_lower, h, A, b, lb, ub = Arrays.of(qp)
    C, lower, upper = np.vstack([G, A]), np.r_[h_lower, b], np.r_[h, b]
    penalty = np.broadcast_to(penalty, len(C))
    soft = np.eye(len(C))[:, np.isfinite(penalty)]
    n, k = len(q), 2 * soft.shape[1]
    rows = np.vstack([np.hstack([C, soft, -soft]), np.eye(n + k)])
    lower, upper = np.r_[lower, lb, np.zeros(k)], np.r_[upper, ub, np.full(k, np.inf)]
    fixed = lower == upper
    above, below = np.isfinite(upper) & ~fixed, np.isfinite(lower) & ~fixed

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    result = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix(np.triu(scipy.linalg.block_diag(P, np.zeros((k, k))))),
        np.r_[q, np.tile(penalty[np.isfinite(penalty)], 2)],
        scipy.sparse.csc_matrix(np.vstack([rows[fixed], rows[above], -rows[below]])),
        np.r_[upper[fixed], upper[above], -lower[below]],
        [clarabel.ZeroConeT(fixed.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())],
        settings,
    ).solve()
    if "PrimalInfeasible" in str(result.status):
        return None
    assert "Solved" in str(result.status)
    return np.array(result.x[:n])


def python(code, *arguments, **options):
    """Starts a fresh interpreter, with JAX's flags at their defaults but for quick compiling."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    # The checkout comes last on the path, so that an installed wheel is what gets tested.
    prelude = f"import sys; sys.path.append({str(ROOT)!r})"
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"{prelude}\n{code}", *map(str, arguments)],
        env=environment | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def run_python(code, **options):
    with python(code, **options) as process:
        out, err = process.communicate()
    assert process.returncode == 0, err
    return out, err
