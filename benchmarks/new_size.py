"""One problem of a size and pattern that the process has never seen, against PIQP from nothing.

Each round is a fresh process, which times one of our calls and PIQP once on each problem. Before
each timing, that solver solves a small problem of another size, so that its code is loaded.
PIQP's time is for its set-up and solve, dense or sparse, on data that is already in its format.
"""

from benchmarks import one_core  # noqa: F401, I001

import argparse
import functools
import gc
import multiprocessing
import runpy
import time

import jax
import numpy as np
import piqp
import scipy.sparse

import unrolled_qp as uq
from benchmarks.accuracy import Answer, Arrays, error
from benchmarks.common import geometric_mean
from benchmarks.peers import new_piqp
from benchmarks.public_data import DATA
from benchmarks.ranges import upper_triangle
from benchmarks.tables import print_header, print_row

TOLERANCE = 1e-6
OURS = {
    "Workspace": lambda problem: uq.Workspace(problem, eps_abs=TOLERANCE, eps_rel=0).solve(),
    "solve": lambda problem: uq.solve(uq.QP(**problem), eps_abs=TOLERANCE, eps_rel=0),
}


def feasible(rng, P, G, A):
    x = rng.uniform(-1, 1, P.shape[0])
    h = G @ x + rng.uniform(0, 1, G.shape[0])
    return {"P": P, "q": rng.normal(size=len(x)), "G": G, "h": h, "A": A, "b": A @ x}


def dense(n):
    rng = np.random.default_rng(n)
    M, G, A = (rng.normal(size=(rows, n)) for rows in (n, n, max(n // 5, 1)))
    return feasible(rng, M @ M.T / n + 0.1 * np.eye(n), G, A)


def sparse(n):
    """Each row has three entries near the diagonal, at random."""
    rng = np.random.default_rng(n)

    def matrix(m):
        rows = np.repeat(np.arange(m), 3)
        columns = (rows * n // m + rng.integers(10, size=3 * m)) % n
        return scipy.sparse.csc_matrix((rng.normal(size=3 * m), (rows, columns)), (m, n))

    M = matrix(n)
    P = scipy.sparse.csc_matrix(M.T @ M + 0.1 * scipy.sparse.identity(n))
    return feasible(rng, P, matrix(n), matrix(n // 5))


def problems(data):
    made = {f"dense_{n}": dense(n) for n in (3, 10, 30, 100, 300)}
    made |= {f"sparse_{n}": sparse(n) for n in (12, 40, 200, 1000)}
    for path in sorted((data / "sequences").glob("*.npz")):
        made[path.stem] = runpy.run_path(path.with_name("read.py"))["read"](path)[0]
    return made


def ours(name, problem):
    def run():
        solution = OURS[name](problem)
        return Answer(np.asarray(solution.x), solution.y, solution.z, solution.z_box)

    return run


def with_piqp(kkt_solver, problem):
    p = Arrays.of(uq.QP(**problem), sparse=True)
    is_bounded = np.isfinite(p.h_lower) | np.isfinite(p.h)  # it warns of a free row
    P, A, G = upper_triangle(p.P), p.A, p.G[is_bounded].tocsc()
    for matrix in (P, A, G):
        matrix.eliminate_zeros()
    if kkt_solver == "dense_cholesky":
        P, A, G = (matrix.toarray(order="F") for matrix in (P, A, G))
    arguments = P, p.q, A, p.b, G, p.h_lower[is_bounded], p.h[is_bounded], p.lb, p.ub

    def run():
        solver = new_piqp(kkt_solver, TOLERANCE, eps_rel=0)
        solver.setup(*arguments)
        return solver.solve() == piqp.PIQP_SOLVED and solver.result.x

    return run


def timed(prepare, problem):
    """The CPU seconds of the first run, and its result."""
    is_sparse = any(map(scipy.sparse.issparse, problem.values()))
    other, run = prepare(sparse(7) if is_sparse else dense(7)), prepare(problem)
    for _ in range(3):
        other()
    start = time.process_time()
    result = run()
    return time.process_time() - start, result


def one_round(name, named_problems):
    """For each problem, our seconds and PIQP's. A solver that fails takes for ever."""
    jax.config.update("jax_enable_x64", True)
    gc.disable()
    times = []
    for problem in named_problems.values():
        seconds, answer = timed(functools.partial(ours, name), problem)
        is_right = error(Arrays.of(uq.QP(**problem)), answer) <= TOLERANCE
        kinds = "dense_cholesky", "sparse_ldlt"
        peers = [timed(functools.partial(with_piqp, kind), problem) for kind in kinds]
        best = min((seconds for seconds, x in peers if x is not False), default=np.inf)
        times.append([seconds if is_right else np.inf, best])
    return times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    known = problems(DATA)
    parser.add_argument("names", nargs="*", default=list(known), help=f"some of {list(known)}")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    chosen = {name: known[name] for name in arguments.names}
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rounds = [
            [pool.apply(one_round, (name, chosen)) for name in OURS]
            for _ in range(arguments.rounds)
        ]
    own, peer = 1e6 * np.moveaxis(rounds, -1, 0)
    own, peer = np.median(own, axis=0), np.median(peer, axis=(0, 1))

    title = "Median microseconds, and in brackets as a multiple of PIQP's."
    print_header(title, ["problem", "PIQP", *OURS])
    for name, of_peer, times in zip(chosen, peer, own.T, strict=True):
        print_row([name, f"{of_peer:,.0f}", *(f"{t:,.0f} ({t / of_peer:.2f})" for t in times)])
    print_row(["geometric mean", "", *(f"({r:.2f})" for r in geometric_mean((own / peer).T))])


if __name__ == "__main__":
    main()
