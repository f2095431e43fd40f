"""The experiments in Gao, Pan and Wang's report on IRWA and ADAL, and Bayesian tuning."""

import dataclasses

import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, TOLERANCE, command_line
from benchmarks.papers.counts import count_steps
from benchmarks.tables import print_header, print_row, result_cell

NAMES = ("irwa", "adal")
SIZES = (4, 16, 64)
PENALTIES = (1, 10, 100, 1000, np.inf)
TUNED = (
    ("irwa", "random_qp_eq"),
    ("adal", "random_qp_eq"),
    ("osqp", "random_qp_eq"),
    ("flexqp", "random_qp_eq"),
    ("irwa", "double_integrator"),
    ("adal", "portfolio"),
)
TRIALS, MAX_ITER = 40, 4000


def of_the_report(rng, n):
    """Its section 4: `n` variables, and as many rows, of which half are equalities."""

    def normal(shape, means, most_variance):
        mean, variance = rng.integers(*means, endpoint=True), rng.integers(most_variance) + 1
        return rng.normal(mean, np.sqrt(variance), shape)

    A, G = np.split(normal((n, n), (1, 10), 10), 2)
    b, h = np.split(-normal(n, (-100, 100), 100), 2)
    L = rng.normal(1, np.sqrt(2), (n, n))
    return uq.QP(0.1 * np.eye(n) + L @ L.T, normal(n, (-100, 100), 100), G, h, A, b)


def penalties(count):
    title = (
        "The share of answers that violate a row, and the largest relative distance from the x of "
        "`interior-point`\n(share left to the fallback, if any)."
    )
    print_header(title, ["n", "solver", *(f"penalty {mu:g}" for mu in PENALTIES)])
    for n in SIZES:
        rng = np.random.default_rng([TEST_SEED, n])
        batch = uq.stack(of_the_report(rng, n) for _ in range(count))
        for name in NAMES:
            solver = dataclasses.replace(uq.load_solver(name), budget=20_000)
            print_row([n, f"`{name}`", *(_penalty_cell(solver, batch, mu) for mu in PENALTIES)])
    print("\nThe report: at penalty 1, 28% of IRWA's answers and all of ADAL's violate rows.")


def _penalty_cell(solver, batch, penalty):
    ours, exact = (uq.solve_batch(batch, s, penalty=penalty) for s in (solver, "interior-point"))
    errors = np.linalg.norm(ours.x - exact.x, axis=1) / np.linalg.norm(exact.x, axis=1)
    violated, left = np.mean(ours.status == uq.Status.RELAXED), np.mean(ours.used_fallback)
    cell = f"{violated:.0%}, {errors.max():.0e}"
    return cell + (f" ({left:.0%})" if left else "")


def tuning(count):
    title = (
        f"Mean steps to {TOLERANCE:g} on {count} held-out problems, after {TRIALS} trials on 16 "
        "others.\nA search has the median of three seeds, and their range."
    )
    print_header(title, ["solver", "family", "defaults", "Bayesian", "random"])
    for name, family in TUNED:
        seen, unseen = (getattr(uq.families, family)(*of) for of in ((16, 0), (count, TEST_SEED)))
        cells = (_search_cell(name, seen, unseen, search) for search in ("bayesian", "random"))
        defaults = result_cell(count_steps(name, unseen, TOLERANCE, MAX_ITER))
        print_row([f"`{name}`", family, defaults, *cells])


def _search_cell(name, seen, unseen, search):
    options = {"search": search, "trials": TRIALS, "eps_abs": TOLERANCE, "progress": False}
    tuned = (uq.tune(seen, name, seed=seed, **options) for seed in range(3))
    least, median, most = sorted(
        count_steps(s, unseen, TOLERANCE, MAX_ITER).steps.mean() for s in tuned
    )
    return f"{median:.1f} ({least:.1f} to {most:.1f})"


PARTS = {part.__name__: part for part in (penalties, tuning)}

if __name__ == "__main__":
    given = command_line(__doc__, PARTS, count=64, what="parts").parse_args()
    for part in given.parts:
        PARTS[part](given.count)
