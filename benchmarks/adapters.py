"""The OSQP class and `solve_qp` on real sequences, beside the packages whose interfaces they have.

Each contender is a generator that solves the problems in order, and yields each one's CPU time and
its answer.
"""

from benchmarks import one_core  # noqa: F401, I001

import argparse
import contextlib
import functools
import io
import time
from typing import NamedTuple

import numpy as np
import osqp
import qpsolvers
import scipy.sparse as sparse

from benchmarks.accuracy import Answer, error
from benchmarks.common import geometric_mean
from benchmarks.sequence_data import STORED, as_arrays, sequence
from benchmarks.tables import print_header, print_row
from unrolled_qp.interop import osqp as our_osqp
from unrolled_qp.interop import qpsolvers as our_qpsolvers

EPS = 1e-6
TOLERANCES = {"eps_abs": EPS, "eps_rel": 0}
OSQP_OPTIONS = [
    TOLERANCES | {"verbose": False, "max_iter": 20_000} | options
    for options in (
        {},
        {"check_termination": 5},
        {"check_termination": 5, "adaptive_rho_interval": 200},
        {"check_termination": 5, "eps_abs": 1e-3, "polishing": True},
        {"check_termination": 5, "eps_abs": 1e-5, "polishing": True},
    )
]
DAQP = {"solver": "daqp", "primal_tol": EPS, "eta_prox": EPS / 100}
PIQP = {"solver": "piqp", "eps_duality_gap_abs": EPS, "eps_duality_gap_rel": 0} | TOLERANCES


class Run(NamedTuple):
    name: str
    seconds: np.ndarray  # of the problems that it had time for
    share_passed: float


def in_osqps_form(problems):
    """The arguments of `setup`, those of each `update`, and the variables that have a row."""
    bounded = np.flatnonzero(np.any([np.isfinite([p.lb, p.ub]) for p in problems], axis=(0, 1)))
    identity = sparse.eye(len(problems[0].q), format="csr")[bounded]
    P, Px = _on_one_pattern([sparse.triu(p.P) for p in problems])
    A, Ax = _on_one_pattern(
        [sparse.vstack([*map(sparse.csr_matrix, (p.G, p.A)), identity]) for p in problems]
    )
    vectors = {
        "q": np.array([p.q for p in problems]),
        "l": np.array([np.r_[p.h_lower, p.b, p.lb[bounded]] for p in problems]),
        "u": np.array([np.r_[p.h, p.b, p.ub[bounded]] for p in problems]),
    }
    varying = {name: a for name, a in (vectors | {"Px": Px, "Ax": Ax}).items() if (a != a[0]).any()}
    updates = [{name: a[index] for name, a in varying.items()} for index in range(len(problems))]
    return {"P": P, "A": A} | {name: a[0] for name, a in vectors.items()}, updates, bounded


def _on_one_pattern(matrices):
    """The first in CSC form with the union of their nonzeros, and the values of each."""
    first = sparse.csc_matrix(sum(abs(matrix) for matrix in matrices))
    first.sort_indices()
    places = first.tocoo().coords
    values = np.array([sparse.csr_array(matrix)[places] for matrix in matrices])
    first.data = values[0].copy()
    return first, values


def through_osqp(problems, form, package, settings):
    first, updates, bounded = form
    model = package.OSQP()
    model.setup(**{name: array.copy() for name, array in first.items()}, **settings)
    for problem, update in zip(problems, updates, strict=True):
        start = time.process_time()
        model.update(**update)
        results = model.solve(raise_error=False)
        seconds = time.process_time() - start
        z, y, on_bounds = np.split(results.y, np.cumsum([len(problem.h), len(problem.b)]))
        z_box = np.bincount(bounded, on_bounds, len(problem.q))
        yield seconds, functools.partial(Answer, results.x.copy(), y.copy(), z.copy(), z_box)


def through_solve_qp(problems, package, options):
    def answer(arrays):
        """`solve_qp` gives no multipliers."""
        found = package.solve_problem(qpsolvers.Problem(**arrays), **options)
        if not found.found:
            return None
        z_box = found.z_box if np.size(found.z_box) == len(found.x) else np.zeros(len(found.x))
        return Answer(found.x, *([] if v is None else v for v in (found.y, found.z)), z_box)

    for arrays in problems:
        start = time.process_time()
        package.solve_qp(**arrays, **options)
        yield time.process_time() - start, functools.partial(answer, arrays)


def converted(problems, as_matrix):
    """A matrix that does not change stays one object."""
    distinct = {id(a): a for problem in problems for a in problem.values()}
    new = {key: as_matrix(a) if a.ndim == 2 else a for key, a in distinct.items()}
    return [{name: new[id(a)] for name, a in problem.items()} for problem in problems]


def dense(matrix):
    return matrix.toarray(order="C") if sparse.issparse(matrix) else matrix


def measured(name, contender, problems, budget):
    """Each problem's best time in up to three passes, which stop when the budget is spent."""
    seconds, passed = [], []
    for problem, (own, answer) in zip(problems, contender(), strict=True):
        seconds.append(own)
        passed.append((found := answer()) is not None and error(problem, found) <= EPS)
        if sum(seconds) > budget:
            break
    passes = [seconds]
    while len(passes) < 3 and (len(passes) + 1) * sum(seconds) < budget:
        passes.append([own for own, _ in contender()])
    return Run(name, np.min(passes, axis=0), np.mean(passed))


def lead(ours, peers):
    """Over the fastest of the accurate peers, on the problems that both had time for."""
    enough = 0.9 * max(peer.share_passed for peer in peers)

    def over(peer):
        count = min(len(ours.seconds), len(peer.seconds))
        return peer.seconds[:count].sum() / ours.seconds[:count].sum()

    fastest = min((peer for peer in peers if peer.share_passed >= enough), key=over)
    return over(fastest), fastest


def cell(run):
    passed = "" if run.share_passed == 1 else f" ({run.share_passed:.0%} pass)"
    return f"{run.seconds.mean() * 1e6:.0f} {run.name}".strip() + passed


def compare(given, budget):
    """The cells of a row, and the three leads."""
    problems = as_arrays(given)
    form = in_osqps_form(problems)

    def run(name, through, *arguments, budget=budget):
        with contextlib.redirect_stdout(io.StringIO()):  # OSQP's polishing prints
            return measured(name, functools.partial(through, *arguments), problems, budget)

    ours = run("", through_osqp, problems, form, our_osqp, TOLERANCES, budget=3 * budget)
    peers = [run("", through_osqp, problems, form, osqp, options) for options in OSQP_OPTIONS]
    of_class, fastest = lead(ours, peers)
    cells, leads = [cell(ours), cell(fastest), f"{of_class:.2f}"], [of_class]

    in_dense, in_csc = converted(given, dense), converted(given, sparse.csc_matrix)
    choices = ("DAQP", in_dense, DAQP), ("PIQP", in_dense, PIQP), ("PIQP", in_csc, PIQP)
    peers = [run(name, through_solve_qp, own, qpsolvers, options) for name, own, options in choices]
    for own in (in_dense, in_csc):
        ours = run("", through_solve_qp, own, our_qpsolvers, TOLERANCES)
        of_function, fastest = lead(ours, peers)
        cells += [cell(ours), f"{of_function:.2f}"]
        leads.append(of_function)
    return [*cells, cell(fastest)], leads


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=STORED)
    parser.add_argument("--count", type=int, default=200, help="problems of each sequence")
    parser.add_argument("--budget", type=float, default=0.8, help="seconds for each contender")
    options = parser.parse_args()

    columns = "OSQP class", "OSQP", "lead", "`solve_qp`, dense", "lead", "`solve_qp`, CSC", "lead"
    print_header("Microseconds per problem.", ["sequence", *columns, "qpsolvers"])
    leads = []
    for name in options.names:
        cells, own = compare(sequence(name, options.count), options.budget)
        print_row([name, *cells])
        leads.append(own)
    of_class, of_dense, of_sparse = (f"{geometric_mean(each):.2f}" for each in np.transpose(leads))
    print_row(["geometric mean", "", "", of_class, "", of_dense, "", of_sparse, ""])


if __name__ == "__main__":
    main()
