"""The safety filter beside Shield-MPPI, behind the same planner. On one core."""

import benchmarks.one_core  # noqa: F401, I001

import dataclasses

import jax
import numpy as np

from benchmarks.common import command_line
from benchmarks.nonlinear import plots
from benchmarks.nonlinear.closed_loop import (
    OF_FILTER,
    OF_PLANNER,
    OF_SHIELD,
    Settings,
    drives,
    safeguard,
    scenarios,
    tuned,
)
from benchmarks.tables import print_header, print_row
from benchmarks.timing import seconds_for
from unrolled_qp.nonlinear.tasks import navigation

SOLVER, TEST_SEED = "fast/safety_filter", 31
LABELS = {"none": "planner alone", "shield": "Shield-MPPI", "filter": "filter"}

# What --tune finds: Shield-MPPI's settings with the planner's, and then the filter's own.
TUNED = {
    "margins": (Settings(damping=1e-6, temperature=0.3), {"rate": 0.3}),
    "no-margins": (
        Settings(0.1, 0.0, damping=1e-6, planner_rate=0.3, planner_margin=0.0, barrier_weight=1e3),
        {},
    ),
}


def tune(variant, samples):
    start, fixed = Settings(), ()
    if variant == "no-margins":
        start, fixed = Settings(margin=0.0, planner_margin=0.0), ("margin", "planner_margin")
    of_shield, of_filter = (
        {name: values for name, values in grid.items() if name not in fixed}
        for grid in (OF_SHIELD | OF_PLANNER, OF_FILTER)
    )
    shield = tuned("shield", start, of_shield, 500, samples)
    own = tuned("filter", shield, of_filter, 500, samples)
    print(f"Shield-MPPI: {shield}\nfilter: {own}")
    return shield, own._asdict()


def seconds_of_steps(kind, settings, given, samples):
    """Of the safeguard alone, as one jitted call, on every step of the drives."""

    @jax.jit
    def guard(course, *arguments):
        input, result = safeguard(kind, course, settings, SOLVER)(*arguments)
        # A control loop has no use for the search's details, such as whether it has a gradient.
        return input, result and dataclasses.replace(result, search=None)

    @jax.jit
    def drive(course, key):
        def recording(state, wanted, last, key):
            input, result = guard(course, state, wanted, last and last[0], key)
            return input, (result, state, wanted)

        return navigation.drive_with(course, key, settings.planner(samples), recording)

    for index in range(len(given[1])):
        course, key = jax.tree.map(lambda array, index=index: array[index], given)
        found = drive(course, key)
        results, last = jax.tree.map(np.asarray, found.results), None
        for step in range(found.steps):
            arguments = course, *jax.device_put((results[1][step], results[2][step])), last, key
            last = guard(*arguments)[1]
            yield seconds_for(guard, *arguments, budget=0.001)


def compare(variant, shield, own, given):
    everywhere = scenarios(given.count, TEST_SEED)
    timed = jax.tree.map(lambda array: array[:100], everywhere)
    print_header(
        f"With {variant}: on the first 100 scenarios, and on all {given.count}",
        ["", "collide", "arrive", "mean steps", "steps relaxed", "ms per step", "99th percentile"],
    )
    paths = {}
    for kind, label in LABELS.items():
        settings = shield._replace(**own) if kind == "filter" else shield
        drive = drives(kind, settings, everywhere, given.samples, SOLVER)
        counts = (f"{x[:100].sum()}, {x.sum()}" for x in (drive.collisions > 0, drive.arrived))
        relaxed = f"{drive.results.sum() / drive.steps.sum():.2%}" if kind == "filter" else ""
        times = ["", ""]
        if kind != "none":
            spans = 1000 * np.array([*seconds_of_steps(kind, settings, timed, given.samples)])
            times = [f"{spans.mean():.2f}", f"{np.percentile(spans, 99):.2f}"]
        print_row([label, *counts, f"{drive.steps.mean():.1f}", relaxed, *times])
        paths[label] = drive.states
    if given.plots and variant == "margins":
        plots.navigation(everywhere[0], paths, f"{given.plots}/navigation.svg")


if __name__ == "__main__":
    parser = command_line(__doc__, TUNED, count=1000, what="variants")
    parser.add_argument("--samples", type=int, default=1000, help="of the planner")
    parser.add_argument("--tune", action="store_true", help="search for the settings again")
    parser.add_argument("--plots", help="a folder for the plot")
    given = parser.parse_args()
    for variant in given.variants:
        compare(variant, *(tune(variant, given.samples) if given.tune else TUNED[variant]), given)
