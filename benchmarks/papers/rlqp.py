"""The comparisons in Ichnowski et al., "Accelerating Quadratic Optimization with Reinforcement
Learning", sections 5.1, 5.2 and 5.7.
"""

from benchmarks import one_core  # noqa: F401, I001

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, TOLERANCE, command_line, geometric_mean
from benchmarks.papers import osqp_package, seeds
from benchmarks.papers.counts import count_steps
from benchmarks.public_data import problem_sets
from benchmarks.tables import print_header, print_row, result_cell
from benchmarks.timing import best_time

MAX_ITER = 10_000
HIGH_ACCURACY = 1e-5
FAMILIES = ("portfolio", "svm", "lasso", "huber")
LEARNED = ("rlqp-scalar", "rlqp-vector")

# OSQP's rule, with as many chances to change rho as the policy has.
OFTEN = uq.Solver(uq.methods.OSQP(), uq.policies.OSQPRule(adaptive_rho_interval=10))
RULES = {"`osqp`": "osqp", "`osqp`, every 10": OFTEN}


def steps(given):
    _compare_steps(
        {name: getattr(uq.families, name)(given.count, TEST_SEED) for name in FAMILIES}, given
    )


def sizes(given):
    """The policies were trained at sizes 2 and 3."""
    for size, count in ((10, given.count // 4), (40, given.count // 8)):
        families = (getattr(uq.families.osqp, name) for name in FAMILIES)
        batches = {
            f"{family.__name__}, {size}": family(max(count, 1), TEST_SEED, size=size)
            for family in families
        }
        _compare_steps(batches, given)


def _compare_steps(batches, given):
    learned = {name: seeds.three_seeds(name, given.weights) for name in LEARNED}
    title = f"Mean steps to {TOLERANCE:g} (share solved within {MAX_ITER}; range over seeds)."
    print_header(title, ["family", *RULES, *(f"`{name}`" for name in LEARNED)])
    means = []
    for label, batch in batches.items():
        rules = [count_steps(rule, batch, TOLERANCE, MAX_ITER) for rule in RULES.values()]
        runs = [
            [count_steps(s, batch, TOLERANCE, MAX_ITER) for s in three]
            for three in learned.values()
        ]
        print_row([label, *map(result_cell, rules), *map(_seeds_cell, runs)])
        means.append([found.steps.mean() for found in (*rules, *runs[0], *runs[1])])
    gains = geometric_mean(means)[0] / geometric_mean(means)
    spreads = (seeds.spread_cell(three, digits=2) for three in gains[2:].reshape(2, 3))
    print_row(["times fewer steps", *(f"{gain:.2f}" for gain in gains[:2]), *spreads])


def _seeds_cell(runs):
    cell = seeds.spread_cell([found.steps.mean() for found in runs])
    share = min(found.is_solved.mean() for found in runs)
    return cell + ("" if share == 1 else f", {share:.0%}")


def time(given):
    solvers = RULES | {f"`{name}`": name for name in LEARNED}
    title = f"Milliseconds to {HIGH_ACCURACY:g} for each problem of a batch, on one core."
    print_header(title, ["family", *solvers, "`osqp` package"])
    table = []
    for name in FAMILIES:
        batch = getattr(uq.families.osqp, name)(max(given.count // 8, 1), TEST_SEED, size=10)
        runs = [
            lambda s=s, b=batch: count_steps(s, b, HIGH_ACCURACY, MAX_ITER)
            for s in solvers.values()
        ]
        assert all(run().is_solved.all() for run in runs)
        package = osqp_package.seconds(batch, eps_abs=HIGH_ACCURACY, eps_rel=0, max_iter=MAX_ITER)
        table.append(np.array([*map(best_time, runs), package]) / len(batch))
        print_row([f"osqp.{name}, 10", *(f"{1e3 * seconds:.1f}" for seconds in table[-1])])
    means = geometric_mean(table)
    print_row(["times as fast", *(f"{gain:.2f}" for gain in means[0] / means)])
    print("\nThe paper: both policies are typically faster than OSQP, and up to 3 times.")


def public(given):
    solvers = RULES | {f"`{name}`": name for name in LEARNED}
    runs = []
    for entry in problem_sets()["medium"].entries:
        batch = uq.stack([uq.load(entry.path)])
        runs.append(
            [count_steps(s, batch, TOLERANCE, MAX_ITER, TOLERANCE) for s in solvers.values()]
        )
        jax.clear_caches()
    is_solved, counts, _ = np.array(runs)[..., 0].T
    title = f"Maros-Meszaros, to eps_abs = eps_rel = {TOLERANCE:g} within {MAX_ITER} steps."
    print_header(title, ["solver", f"solved of {len(runs)}", "by `osqp` too", "times fewer steps"])
    for label, solved, count in zip(solvers, is_solved > 0, counts, strict=True):
        both = solved & (is_solved[0] > 0)
        gain = geometric_mean(counts[0, both] / count[both])
        print_row([label, solved.sum(), both.sum(), f"{gain:.2f}"])
    print("\nThe paper: the vector policy is 1.83 times as fast, on the problems that both solve.")


PARTS = {part.__name__: part for part in (steps, sizes, time, public)}

if __name__ == "__main__":
    parser = command_line(__doc__, PARTS, count=64, what="parts")
    seeds.add_option(parser)
    given = parser.parse_args()
    for part in given.parts:
        PARTS[part](given)
