"""The comparison of solvers in Oshin et al., "Deep FlexQP", section 5.1 and appendix I."""

from pathlib import Path

import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, TOLERANCE, command_line, geometric_mean
from benchmarks.papers import osqp_package
from benchmarks.tables import print_header, print_row, result_cell, steps_cell

RULES = ("osqp", "superadmm", "flexqp")
KINDS = ("deep-osqp", "deep-osqp-rlqp", "deep-osqp-improved", "deep-flexqp", "fast")
MAX_ITER = 4000


def compare(families, count, plots):
    columns = ["`osqp` package", *(f"`{name}`" for name in RULES + KINDS)]
    title = f"Mean steps to {TOLERANCE:g} on {count} problems (share solved within {MAX_ITER})."
    print_header(title, ["family", *columns])
    steps, seconds = [], []
    for name in families:
        batch = getattr(uq.families, name)(count, TEST_SEED)
        solvers = {rule: rule for rule in RULES} | {kind: f"{kind}/{name}" for kind in KINDS}
        found = uq.evaluate(solvers, batch, eps_abs=TOLERANCE, max_iter=MAX_ITER)
        package = osqp_package.steps_and_share_solved(batch, TOLERANCE, MAX_ITER)
        print_row([name, steps_cell(*package), *map(result_cell, found.values())])
        steps.append([package[0].mean(), *(result.steps.mean() for result in found.values())])
        seconds.append([result.seconds for result in found.values()])
        if plots:
            found.plot(plots / f"{name}.svg")
    steps, seconds = geometric_mean(steps), geometric_mean(seconds)
    print_row(["geometric mean", *(f"{value:.1f}" for value in steps)])
    print_row(["times fewer steps", *(f"{value:.1f}" for value in steps[0] / steps)])
    print_row(["times as fast as `osqp`", "", *(f"{value:.1f}" for value in seconds[0] / seconds)])
    print(
        "\nThe paper: Deep FlexQP and the improved Deep OSQP take upwards of 10 times fewer steps "
        "than OSQP,\nand are 2 to 5 times as fast. Deep FlexQP converges fastest. The RLQP variant "
        "struggles on control."
    )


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
    given = parser.parse_args()
    if given.plots:
        given.plots.mkdir(parents=True, exist_ok=True)
    compare(given.families, given.count, given.plots)
    compare_with_the_package(given.families, given.count)
