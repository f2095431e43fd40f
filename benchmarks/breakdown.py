"""Where the time of `fast/FAMILY` goes, from samples by Linux's `perf`."""

from benchmarks import one_core  # noqa: F401, I001

import argparse
import os
import re
import signal
import subprocess
import tempfile
import time
from collections import Counter

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks import timing
from benchmarks.tables import print_header, print_row
from unrolled_qp.engine.core.backends import structure_of
from unrolled_qp.engine.fused.tables import Analysed, tables_of
from unrolled_qp.kkt.analysis import from_tables
from unrolled_qp.kkt.native.packing import unpacked
from unrolled_qp.problem.layout import Layout

ROWS, COLUMNS = 6, 23  # how many of the kernel's tables each has

# A function of the kernel belongs to the first part whose pattern is in its name.
PARTS = {
    "factor": r"Elimination|Refactor|Factor::Factor",
    "triangular solves": r"substitute",
    "checks and scaling": r"Largest|Given|Checked|ruiz|[sS]cal",
    "products": r"multiply|Sum",
    "policy": r"FastPolicy",
    "termination": r"check_termination|Progress",
    "other vector work": r"unrolled_qp|memset|memmove|memcmp",
    "dispatch and paging": r"",
}


def shares(run):
    with tempfile.NamedTemporaryFile() as samples:
        record = ["perf", "record", "-q", "-F", "10000", "-e", "cpu-clock", "-p", str(os.getpid())]
        with subprocess.Popen([*record, "-o", samples.name]) as perf:
            time.sleep(0.5)
            timing.best_time(run, budget=2)
            perf.send_signal(signal.SIGINT)
        command = ["perf", "report", "--stdio", "--sort", "sym", "-i", samples.name]
        report = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)
    found = Counter()
    for percent, name in re.findall(r"^ +([\d.]+)% +\[.\] (.*)", report, re.MULTILINE):
        part = next(part for part, pattern in PARTS.items() if re.search(pattern, name))
        found[part] += float(percent)
    return {part: found[part] / found.total() for part in PARTS}


def multiply_adds(qp, steps):
    """Roughly, for one solve and its `reliable_gradient`."""
    layout = Layout.of(qp)
    system = structure_of(layout)
    (*_, has_constant_block), *tables = unpacked(tables_of(Analysed(layout, (False, True, False))))
    tables = tables[ROWS + COLUMNS * has_constant_block :]
    factor, (*_, constant) = from_tables(iter(tables)), tables[5]
    repeats = 1 + np.where(np.arange(system.size) < constant, 1, steps)
    return {
        "factor": repeats @ (factor.below * (factor.below + 1) / 2),
        "triangular solves": (steps + 3) * 2 * len(factor.rows),
        "products": (steps + 6) * (system.stored + system.C.size),
        "policy": steps * qp.h.size * 16 * 6 / 2,  # in float32, at twice the rate
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=uq.families.__all__)
    parser.add_argument(
        "--peak", type=float, default=24, help="float64 multiply-adds in a nanosecond"
    )
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print_header("Microseconds per QP, and in brackets at the peak rate.", ["family", *PARTS])
    for family in arguments.families:
        batch = getattr(uq.families, family)(256, seed=2024)
        solve = jax.jit(jax.vmap(timing.solving(f"fast/{family}")))
        counts = multiply_adds(batch[0], np.mean(solve(batch).iterations))

        def run(solve=solve, batch=batch):
            jax.block_until_ready(solve(batch))

        microseconds = timing.best_time(run) / len(batch) * 1e6
        least = {part: f" ({count / arguments.peak / 1e3:.1f})" for part, count in counts.items()}
        cells = (
            f"{share * microseconds:.1f}{least.get(part, '')}"
            for part, share in shares(run).items()
        )
        print_row([family, *cells])


if __name__ == "__main__":
    main()
