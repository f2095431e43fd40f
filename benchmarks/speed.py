"""Time per QP beside PIQP, DAQP and OSQP: one run, one core unless said, and one check."""

from benchmarks import one_core  # noqa: F401, I001

import argparse
import functools
import os
import re
import statistics
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks import closed_loop, fresh_process, timing
from benchmarks.accuracy import Arrays
from benchmarks.peers import PEERS
from benchmarks.public_data import DATA
from benchmarks.tables import print_header, print_row
from benchmarks.timing import fastest

FORMS = ("rows", "box")
OURS = ("fast", "default", "interior-point")
OWN_PATTERNS = ("portfolio", "lasso", "huber")  # the families whose pattern is drawn


@functools.cache
def drawn(family, count, seed, **options):
    """For each form of bounds, the batch and its problems in NumPy."""
    batches = {
        form: getattr(uq.families, family)(count, seed, bounds=form, **options) for form in FORMS
    }
    return batches, {form: [Arrays.of(qp) for qp in batch] for form, batch in batches.items()}


def solver_for(kind, family):
    return f"fast/{family}" if kind == "fast" else kind


def race(family, batches, problems, driver, kinds, peers):
    """The timings of our solvers by kind and form, and of the peers by name."""
    entrants = {
        (kind, form): driver(solver_for(kind, family), batch, problems[form])
        for kind in kinds
        for form, batch in batches.items()
    }
    entrants |= {peer: timing.at_its_best(*PEERS[peer], list(problems.values())) for peer in peers}
    return timing.race(entrants, len(next(iter(problems.values()))))


def pair(values, show=str):
    return " / ".join(map(show, values))


def compare(title, families, data, driver, kinds=OURS, peers=tuple(PEERS)):
    """Prints a table. Returns the speed-ups over the fastest peer, by kind, family and form."""
    names = [f"`{kind}`" for kind in kinds]
    print_header(title, ["family", *names, *peers, *(f"speed-up of {name}" for name in names)])
    ratios = defaultdict(dict)
    for family in families:
        batches, problems = data(family)
        times = race(family, batches, problems, driver, kinds, peers)
        best = fastest(times[peer] for peer in peers)
        for kind in kinds:
            ratios[kind][family] = [best / times[kind, form].seconds for form in batches]
        ours = [pair(times[kind, form] for form in batches) for kind in kinds]
        gains = [pair(ratios[kind][family], "{:.2f}".format) for kind in kinds]
        print_row([family, *ours, *(times[peer] for peer in peers), *gains])
    means = (
        map(statistics.geometric_mean, zip(*ratios[kind].values(), strict=True)) for kind in kinds
    )
    blanks = [""] * (len(kinds) + len(peers))
    print_row(["geometric mean", *blanks, *(pair(mean, "{:.2f}".format) for mean in means)])
    return ratios


def report_steps(families, data):
    print_header(
        "Mean steps, and the share that needs the fallback.",
        ["family", *(f"`{kind}`" for kind in OURS)],
    )

    def describe(solutions):
        share = np.mean(solutions.used_fallback)
        return f"{np.mean(solutions.iterations):.1f}" + (f" ({share:.1%})" if share else "")

    for family in families:
        solvers = (jax.vmap(timing.solving(solver_for(kind, family))) for kind in OURS)
        print_row(
            [family, *(pair(map(solve, data(family)[0].values()), describe) for solve in solvers)]
        )


def report_robots(folder):
    groups = defaultdict(list)
    for path in sorted(folder.glob("*.npz")):
        groups[re.sub(r"_?\d+$", "", path.stem)].append(uq.load(path))
    print_header(
        "Robot problems in microseconds. Pairs are for a batch / one problem per jitted call.",
        ["robot", "problems", "variables", "`default`", "`interior-point`", "`Workspace`", *PEERS],
    )
    drivers = timing.in_a_batch, timing.one_by_one
    for name, qps in groups.items():
        if len(qps) == 1:  # the peers would have nothing to update
            continue
        batch, problems = uq.stack(qps), list(map(Arrays.of, qps))
        entrants = {(s, d): d(s, batch, problems) for s in OURS[1:] for d in drivers}
        entrants["workspace"] = timing.in_a_workspace(problems)
        entrants |= {peer: timing.at_its_best(*PEERS[peer], [problems]) for peer in PEERS}
        times = timing.race(entrants, len(qps))
        ours = (pair(times[solver, driver] for driver in drivers) for solver in OURS[1:])
        others = (times[key] for key in ("workspace", *PEERS))
        print_row([name, len(qps), batch.q.shape[1], *ours, *others])


def report_own_patterns(families, count, seed):
    print_header(
        "`shared_pattern=False` in microseconds: the batch stores the union of the patterns.",
        ["family", "`fast`", "`interior-point`", "PIQP on that union", "PIQP, set up for each"],
    )
    for family in (name for name in OWN_PATTERNS if name in families):
        batches, problems = drawn(family, count, seed, shared_pattern=False)
        kinds = "fast", "interior-point"
        times = race(family, batches, problems, timing.in_a_batch, kinds, ["PIQP"])
        sparse = [Arrays.of(qp, sparse=True) for qp in batches["box"]]
        cold = timing.race({"PIQP": timing.cold_piqp(sparse)}, count)["PIQP"]
        ours = (pair(times[kind, form] for form in FORMS) for kind in kinds)
        print_row([family, *ours, times["PIQP"], cold])


def plot(ratios, path):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(figsize=(7, 4), layout="constrained")
    families = sorted(ratios["fast"], key=lambda family: ratios["fast"][family][0])
    for (kind, by_family), marker in zip(ratios.items(), "os^", strict=True):
        axes.plot([by_family[family][0] for family in families], families, marker, label=kind)
    axes.axvline(1, color="black", linewidth=1)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("times as fast as the fastest of PIQP, DAQP and OSQP")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, metadata={"Date": None})


def use_device(platform):
    """The peers stay on the CPU. Processes that start later inherit the choice."""
    os.environ["JAX_PLATFORMS"] = platforms = ",".join(dict.fromkeys([platform, "cpu"]))
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or the first process takes all memory
    jax.config.update("jax_platforms", platforms)
    try:
        print(f"Our solvers run on: {jax.devices(platform)[0].device_kind}.")
    except RuntimeError as error:
        raise SystemExit(f"JAX has no {platform} device here: {error}") from None


def main():
    parts = (
        "batches",
        "steps",
        "single",
        "closed-loop",
        "cores",
        "large",
        "first-call",
        "robots",
        "patterns",
    )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=uq.families.__all__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--count", type=int, default=256)
    parser.add_argument("--seed", type=int, default=2024)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--plot", type=Path, help="an SVG file for the speed-ups of batches")
    parser.add_argument("--device", default="cpu", help="JAX's platform for our solvers, like cuda")
    arguments = parser.parse_args()
    use_device(arguments.device)
    jax.config.update("jax_enable_x64", True)

    families, only, seed = arguments.families, arguments.only, arguments.seed
    data = functools.partial(drawn, count=arguments.count, seed=seed)
    print("Pairs are for bounds as rows / as a box. A share is the part that passes the check.")
    if "batches" in only:
        ratios = compare("Batches in microseconds per QP.", families, data, timing.in_a_batch)
        if arguments.plot:
            plot(ratios, arguments.plot)
    if "steps" in only:
        report_steps(families, data)
    if "single" in only:
        title, kinds = "One problem per jitted call, in microseconds.", ("fast", "interior-point")
        compare(title, families, data, timing.one_by_one, kinds, ["PIQP"])
    if "closed-loop" in only:
        closed_loop.report(families, seed)
    if "cores" in only:
        fresh_process.report_cores(families, seed)
    if "large" in only:
        fresh_process.report_large_batches(families, seed)
    if "first-call" in only:
        fresh_process.report_first_calls(families, seed)
    if "robots" in only and (arguments.data / "robots").is_dir():
        report_robots(arguments.data / "robots")
    if "patterns" in only:
        report_own_patterns(families, arguments.count, seed)


if __name__ == "__main__":
    main()
