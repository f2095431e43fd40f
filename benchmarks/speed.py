"""Time per QP of `fast/FAMILY` beside PIQP, DAQP and OSQP: one run, one core, one check."""

from benchmarks import one_core  # noqa: F401, I001

import argparse
import itertools
import statistics
import time
from typing import NamedTuple

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.accuracy import Arrays, error
from benchmarks.peers import PEERS

ACCURACY = 1e-6
ENOUGH = 0.98  # a peer's time counts only if it solves this share
FORMS = ("rows", "box")
TRIAL = 16  # problems on which a peer's options are compared


class Timing(NamedTuple):
    seconds: float  # for one problem
    solved: float  # the share that passes the independent check

    def __str__(self):
        return f"{self.seconds * 1e6:.0f}" + ("" if self.solved == 1 else f" ({self.solved:.1%})")


def best_time(run, budget=1.5):
    """The least time of as many runs as fit in `budget` seconds."""
    times = []
    while sum(times) < budget:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def share_solved(problems, answers):
    return np.mean([error(p, a) <= ACCURACY for p, a in zip(problems, answers, strict=True)])


def compiled(batch, solver):
    def solve(qp):
        return uq.solve(qp, solver, eps_abs=ACCURACY, eps_rel=0)

    return jax.jit(jax.vmap(solve)).lower(batch).compile()


def time_ours(batch, problems, solver):
    """The timing, the solutions and the seconds spent compiling."""
    start = time.perf_counter()
    solve = compiled(batch, solver)
    compile_time = time.perf_counter() - start
    solutions = jax.device_get(solve(batch))
    answers = [jax.tree.map(lambda a, i=i: a[i], solutions) for i in range(len(batch))]
    seconds = best_time(lambda: jax.block_until_ready(solve(batch))) / len(batch)
    return Timing(seconds, share_solved(problems, answers)), solutions, compile_time


def time_peer(peer, option, problems, budget):
    """At the loosest setting of its tolerance with which the peer passes the check."""
    for tolerance in (ACCURACY, ACCURACY / 10, ACCURACY / 100):
        solver, answers = peer(problems, tolerance, option), []
        for index in range(len(problems)):
            solver.solve(index)
            answers.append(solver.answer())
        if (solved := share_solved(problems, answers)) >= ENOUGH:
            break
    seconds = best_time(lambda: [solver.solve(i) for i in range(len(problems))], budget)
    return Timing(seconds / len(problems), solved)


def time_peer_at_its_best(peer, options, problems_by_form):
    def trial(choice):
        option, form = choice
        timing = time_peer(peer, option, problems_by_form[form][:TRIAL], budget=0.1)
        return timing.solved < ENOUGH, timing.seconds

    option, form = min(itertools.product(options, FORMS), key=trial)
    return time_peer(peer, option, problems_by_form[form], budget=1.5)


def measure(name, count, seed):
    """A row of the table, and how many times faster than the best peer each form is."""
    batches = {form: getattr(uq.families, name)(count, seed, bounds=form) for form in FORMS}
    problems = {form: [Arrays.of(qp) for qp in batch] for form, batch in batches.items()}
    ours = [time_ours(batches[form], problems[form], f"fast/{name}") for form in FORMS]
    peers = [time_peer_at_its_best(*peer, problems) for peer in PEERS.values()]
    fastest = min(timing.seconds for timing in peers if timing.solved >= ENOUGH)
    ratios = [fastest / timing.seconds for timing, _, _ in ours]
    row = [
        name,
        " / ".join(
            f"{np.mean((s.status == uq.Status.SOLVED) & ~s.used_fallback):.1%}" for _, s, _ in ours
        ),
        " / ".join(f"{np.median(s.iterations):g}" for _, s, _ in ours),
        " / ".join(str(timing) for timing, _, _ in ours),
        *peers,
        " / ".join(f"{ratio:.2f}" for ratio in ratios),
        f"{max(seconds for _, _, seconds in ours):.1f}",
    ]
    return row, ratios


def report_memory(name, seed):
    print(f"\nMemory of fast/{name} in MB, as XLA allots it:")
    for count in (256, 4096):
        batch = getattr(uq.families, name)(count, seed)
        use = compiled(batch, f"fast/{name}").memory_analysis()
        print(
            f"{count} problems: data {use.argument_size_in_bytes / 1e6:.1f}, "
            f"results {use.output_size_in_bytes / 1e6:.1f}, work {use.temp_size_in_bytes / 1e6:.1f}"
        )


def print_row(cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=uq.families.__all__)
    parser.add_argument("--count", type=int, default=256)
    parser.add_argument("--seed", type=int, default=2024)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print("Microseconds per QP. Pairs are for bounds as rows / as a box.\n")
    header = ["family", "solved alone", "median steps", "ours", *PEERS, "speed-up", "compile (s)"]
    print_row(header)
    print_row(["---"] * len(header))
    ratios = []
    for name in arguments.families:
        row, family_ratios = measure(name, arguments.count, arguments.seed)
        print_row(row)
        ratios.append(family_ratios)
    means = (f"{statistics.geometric_mean(column):.2f}" for column in zip(*ratios, strict=True))
    print(f"\nSpeed-up over the fastest peer, geometric mean: {' / '.join(means)}")
    report_memory(arguments.families[-1], arguments.seed)


if __name__ == "__main__":
    main()
