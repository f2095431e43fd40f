"""The comparison of solvers in Oshin et al., "Deep FlexQP", section 5.1 and appendix I."""

from benchmarks import one_core  # noqa: F401, I001

import dataclasses
import json
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, TOLERANCE, command_line, geometric_mean
from benchmarks.papers import osqp_package, tuned_osqp
from benchmarks.papers.counts import count_steps
from benchmarks.papers.tuned_osqp import TUNING_SEED, Setting
from benchmarks.tables import print_header, print_row, steps_cell

PACKAGE, DEFAULTS, TUNED = "`osqp` package, defaults", "`osqp`, defaults", "`osqp`, tuned"
RULES = ("superadmm", "flexqp")
OF_THE_PAPER = ("deep-osqp", "deep-osqp-rlqp", "deep-osqp-improved", "deep-flexqp")
KINDS = (*OF_THE_PAPER, "fast")
REFACTOR_RATIO = 5
MAX_ITER = 4000


class Figures(NamedTuple):
    """Over a family's test problems. All but the median are means."""

    solved: float
    steps: float
    factorisations: float
    median_steps: float
    seconds: float

    @classmethod
    def of(cls, counts, seconds=np.nan):
        return cls(*map(np.mean, counts), np.median(counts.steps), seconds / len(counts.steps))


def solvers_for(family):
    return {rule: rule for rule in RULES} | {kind: f"{kind}/{family}" for kind in KINDS}


def measure(solver, batch):
    """All solvers run in the same loop in JAX, and the time is the process's CPU time."""
    count_steps(solver, batch, TOLERANCE, max_iter=0)  # compiles
    start = time.process_time()
    counts = count_steps(solver, batch, TOLERANCE, MAX_ITER)
    return Figures.of(counts, time.process_time() - start)


def measure_family(name, count):
    """OSQP's best setting, and each solver's figures."""
    family = getattr(uq.families, name)
    settings = tuned_osqp.best_of_each_rule(family(max(count // 4, 1), TUNING_SEED), MAX_ITER)
    batch = family(count, TEST_SEED)
    found = {PACKAGE: Figures.of(osqp_package.counts(batch, TOLERANCE, MAX_ITER))}
    batch = jax.device_put(batch)
    of_osqp = [measure(setting.solver, batch) for setting in (Setting(), *settings)]
    # The fewest steps may cost more factorisations, so OSQP gets the best of its times.
    found[DEFAULTS] = of_osqp[0]
    found[TUNED] = of_osqp[1]._replace(seconds=min(each.seconds for each in of_osqp))
    for label, source in solvers_for(name).items():
        solver = uq.load_solver(source)
        found[f"`{label}`"] = measure(solver, batch)
        if label in OF_THE_PAPER:
            method = dataclasses.replace(solver.method, refactor_ratio=REFACTOR_RATIO)
            reusing = dataclasses.replace(solver, method=method)
            found[f"`{label}`, with reuse"] = measure(reusing, batch)
    jax.clear_caches()
    print("measured", name, file=sys.stderr)
    return settings[0], found


def stored_or_measured(name, count, folder):
    if folder is None:
        return measure_family(name, count)
    if not (path := folder / f"{name}-{count}.json").exists():
        path.write_text(json.dumps(measure_family(name, count)))
    setting, found = json.loads(path.read_text())
    return Setting(*setting), {label: Figures(*figures) for label, figures in found.items()}


def compare(families, count, folder):
    settings, rows = zip(*(stored_or_measured(f, count, folder) for f in families), strict=True)
    print_header("OSQP's best settings.", ["family", *Setting._fields])
    for name, setting in zip(families, settings, strict=True):
        print_row([name, *setting])

    title = f"Mean steps to {TOLERANCE:g} on {count} problems (share solved within {MAX_ITER})."
    print_header(title, ["solver", *families])
    for label in rows[0]:
        print_row([label, *(steps_cell(row[label].steps, row[label].solved) for row in rows)])

    print_header("Times as fast as the tuned OSQP.", ["solver", *families])
    for label in list(rows[0])[1:]:
        print_row([label, *(f"{row[TUNED].seconds / row[label].seconds:.1f}" for row in rows)])

    title = "Geometric means over the families. The gains are over the tuned OSQP."
    of_gains = "times fewer steps", "the same, by medians", "times as fast"
    print_header(title, ["solver", "steps", "factorisations", *of_gains])
    means = {label: geometric_mean([row[label][1:] for row in rows]) for label in rows[0]}
    for label, mean in means.items():
        fewer, _, *others = means[TUNED] / mean
        gains = ("" if np.isnan(gain) else f"{gain:.2f}" for gain in (fewer, *others))
        print_row([label, *(f"{count:.1f}" for count in mean[:2]), *gains])
    print(
        "\nThe paper: Deep FlexQP and the improved Deep OSQP take upwards of 10 times fewer steps "
        "than OSQP,\nwith a comparable number of factorisations, and are 2 to 5 times as fast. "
        "Deep FlexQP converges\nfastest. The RLQP variant struggles on control."
    )


def plot(families, count, folder):
    for name in families:
        batch, solvers = getattr(uq.families, name)(count, TEST_SEED), solvers_for(name)
        found = uq.evaluate({"osqp": "osqp"} | solvers, batch, eps_abs=TOLERANCE, max_iter=MAX_ITER)
        found.plot(folder / f"{name}.svg")


def compare_with_the_package(families, count):
    title = "Median steps with OSQP's defaults and its own test, taken on every step."
    print_header(title, ["family", "`osqp` package", "`osqp`"])
    for name in families:
        batch = getattr(uq.families, name)(count, TEST_SEED)
        ours = uq.evaluate("osqp", batch, eps_abs=1e-3, eps_rel=1e-3, test="osqp")["osqp"].steps
        print_row([name, *(f"{np.median(s):g}" for s in (osqp_package.steps(batch), ours))])


if __name__ == "__main__":
    parser = command_line(__doc__, uq.families.__all__, count=256)
    parser.add_argument("--plots", type=Path, help="a folder for each family's convergence plot")
    parser.add_argument("--results", type=Path, help="a folder from which a run resumes")
    given = parser.parse_args()
    for folder in filter(None, (given.plots, given.results)):
        folder.mkdir(parents=True, exist_ok=True)
    compare(given.families, given.count, given.results)
    if given.plots:
        plot(given.families, given.count, given.plots)
    compare_with_the_package(given.families, given.count)
