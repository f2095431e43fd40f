"""The safety filter beside Shield-MPPI, behind the same planner. On one core."""

import benchmarks.one_core  # noqa: F401, I001

import dataclasses

import jax
import numpy as np

from benchmarks.common import command_line
from benchmarks.nonlinear import plots
from benchmarks.nonlinear.closed_loop import (
    Settings,
    close_calls,
    drives,
    safeguard,
    scenarios,
    tuned,
)
from benchmarks.tables import print_header, print_row
from benchmarks.timing import seconds_for
from unrolled_qp.nonlinear.tasks import navigation

TEST_SEED, TIMED_SCENARIOS = 31, 100
LABELS = {"none": "planner alone", "shield": "Shield-MPPI", "filter": "filter"}

# What --tune finds.
TUNED = {
    "shield": Settings(horizon=10, rate=0.6, margin=0.15, deviations=0.0),
    "filter": Settings(
        navigation.FILTER_HORIZON, *navigation.FILTER_BARRIER, navigation.FILTER_DEVIATIONS
    ),
}


def seconds_of_steps(kind, settings, given, samples, solver):
    """Of the safeguard alone, as one jitted call, on every step of the drives."""

    planner = navigation.Planner(samples=samples)

    @jax.jit
    def guard(course, *arguments):
        input, result = safeguard(kind, course, settings, solver)(*arguments)
        # A control loop has no use for the search's details, such as whether it has a gradient.
        return input, result and dataclasses.replace(result, search=None)

    @jax.jit
    def drive(course, key):
        def recording(state, wanted, last, key):
            input, result = guard(course, state, wanted, last and last[0], key)
            return input, (result, state, wanted)

        return navigation.drive_with(course, key, planner, recording)

    for index in range(len(given[1])):
        course, key = jax.tree.map(lambda array, index=index: array[index], given)
        found = drive(course, key)
        results, last = jax.tree.map(np.asarray, found.results), None
        for step in range(found.steps):
            arguments = course, *jax.device_put((results[1][step], results[2][step])), last, key
            last = guard(*arguments)[1]
            yield seconds_for(guard, *arguments, budget=0.001)


def collisions(settings, given):
    tests = scenarios(given.count, TEST_SEED)
    print_header(
        f"On {given.count} scenarios",
        ["", "collided", "expected collisions", "arrived", "mean steps", "steps relaxed"],
    )
    paths = {}
    for kind, label in LABELS.items():
        own = settings.get(kind, settings["shield"])  # which the planner alone ignores
        drive = drives(kind, own, tests, given.samples, given.solver)
        risk, relaxed = map(np.sum, drive.results)
        counts = f"{np.sum(drive.collisions > 0)}", f"{risk:.1f}", f"{drive.arrived.sum()}"
        share = f"{relaxed / drive.steps.sum():.2%}" if kind == "filter" else ""
        print_row([label, *counts, f"{drive.steps.mean():.1f}", share])
        paths[label] = drive.states
    if given.plots:
        plots.navigation(tests[0], paths, f"{given.plots}/navigation.svg")


def times(settings, given):
    count = min(given.count, TIMED_SCENARIOS)
    tests = scenarios(count, TEST_SEED)
    print_header(f"On {count} scenarios", ["", "ms per step", "99th percentile"])
    for kind, own in settings.items():
        spans = 1000 * np.array([*seconds_of_steps(kind, own, tests, given.samples, given.solver)])
        print_row([LABELS[kind], f"{spans.mean():.2f}", f"{np.percentile(spans, 99):.2f}"])


TABLES = {"collisions": collisions, "times": times}

if __name__ == "__main__":
    parser = command_line(__doc__, TABLES, count=5000, what="tables")
    parser.add_argument("--samples", type=int, default=1000, help="of the planner")
    parser.add_argument("--solver", default="default", help="of the filter's QPs")
    parser.add_argument("--tune", action="store_true", help="search for the settings instead")
    parser.add_argument("--plots", help="a folder for the plot")
    given = parser.parse_args()
    if given.tune:
        hardest = close_calls(given.samples)
        for kind in TUNED:
            print(f"{LABELS[kind]}: {tuned(kind, hardest, given.samples, given.solver)}")
    else:
        for name in given.tables:
            TABLES[name](TUNED, given)
