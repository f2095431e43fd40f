"""What only a process of its own can show: several cores, peak memory and the first call."""

import ctypes
import multiprocessing
import os
import statistics
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks import one_core
from benchmarks.tables import print_header, print_row
from benchmarks.timing import ACCURACY, best_time, microseconds, seconds_of, solving

LARGE = (
    "double_integrator",
    "huber",
    "oscillating_masses",
)  # 100,000 of each fit in a few gigabytes


def worker(cores=1):
    """A new process on so many cores, in float64."""
    return ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), _start, (one_core.CORES[:cores],)
    )


def _start(cores):
    if cores:
        os.sched_setaffinity(0, cores)
    jax.config.update("jax_enable_x64", True)


def in_fresh_process(function, *arguments):
    with worker() as process:
        return process.submit(function, *jax.device_get(arguments)).result()


def peak_growth(function):
    """The result, and the megabytes by which the call raises the resident size. NaN off Linux."""
    if sys.platform != "linux":
        return function(), np.nan

    def peak():
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024e-6

    ctypes.CDLL(None).malloc_trim(0)  # or else what the compiler freed is reused unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = peak()
    return function(), peak() - before


def _repeated(batch, count):
    arrays = jax.tree.map(lambda array: np.resize(array, (count, *array.shape[1:])), batch)
    return jax.block_until_ready(jax.device_put(arrays))


def _solving_all(batch, solver):
    return lambda: jax.block_until_ready(uq.solve_batch(batch, solver, eps_abs=ACCURACY, eps_rel=0))


def _seconds_each(batch, count, solver):
    run = _solving_all(_repeated(batch, count), solver)
    run()
    return best_time(run, budget=0.25) / count


def report_cores(families, seed, count=2048):
    print_header(
        f"`solve_batch` on {count} problems: microseconds per QP on one core / on two.",
        ["family", "`fast`", "gain", "`interior-point`", "gain"],
    )
    gains = []
    with worker(cores=1) as one, worker(cores=2) as two:
        for family in families:
            batch, cells = jax.device_get(getattr(uq.families, family)(256, seed)), []
            for solver in (f"fast/{family}", "interior-point"):
                job = _seconds_each, batch, count, solver
                turns = [
                    [process.submit(*job).result() for process in (one, two)] for _ in range(5)
                ]
                on_one, on_two = np.min(turns, axis=0)
                gains.append(on_one / on_two)
                cells += [
                    f"{microseconds(on_one)} / {microseconds(on_two)}",
                    f"{on_one / on_two:.2f}",
                ]
            print_row([family, *cells])
    means = (f"{statistics.geometric_mean(gains[column::2]):.2f}" for column in (0, 1))
    print_row(["geometric mean", "", next(means), "", next(means)])


def _at_two_sizes(batch, solver):
    """For each size, the seconds per problem, and the megabytes used besides data and results."""
    runs = {count: _solving_all(_repeated(batch, count), solver) for count in (10_000, 100_000)}
    megabytes = []
    for run in runs.values():
        run()
        solutions, growth = peak_growth(run)
        megabytes.append(growth - sum(leaf.nbytes for leaf in jax.tree.leaves(solutions)) / 1e6)
        del solutions
    # Each is timed over as many problems, so that neither profits from a quiet moment.
    turns = [
        [
            sum(seconds_of(run) for _ in range(100_000 // count)) / 100_000
            for count, run in runs.items()
        ]
        for _ in range(2)
    ]
    return np.min(turns, axis=0), megabytes


def report_large_batches(families, seed):
    print_header(
        "`solve_batch` on 10,000 / 100,000 problems, which repeat 1,024 distinct ones.",
        ["family", "solver", "microseconds per QP", "ratio", "working memory (MB)"],
    )
    cases = [(family, "fast", f"fast/{family}") for family in LARGE if family in families]
    for family, kind, solver in [
        *cases,
        *((family, "interior-point", "interior-point") for family, *_ in cases[:1]),
    ]:
        batch = getattr(uq.families, family)(1024, seed)
        seconds, megabytes = in_fresh_process(_at_two_sizes, batch, solver)
        times, sizes = map(microseconds, seconds), (f"{max(size, 0):.1f}" for size in megabytes)
        print_row(
            [
                family,
                f"`{kind}`",
                " / ".join(times),
                f"{seconds[1] / seconds[0]:.2f}",
                " / ".join(sizes),
            ]
        )


def _first_call(batch, solver, cache):
    """The seconds to analyse, trace, compile and run, and whether the cache had the program."""
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    events = []
    jax.monitoring.register_event_listener(
        lambda event, **_: events.append(event.rsplit("/", 1)[-1])
    )
    seconds = seconds_of(lambda: jax.block_until_ready(jax.jit(jax.vmap(solving(solver)))(batch)))
    return seconds, "cache_hits" in events and "cache_misses" not in events


def report_first_calls(families, seed):
    print_header(
        "The first call of `jit(vmap(solve))` on 256 problems, in seconds.",
        [
            "family",
            "`fast`",
            "`interior-point`",
            "`fast` in a later process",
            "from the persistent cache",
        ],
    )
    for family in families:
        batch, fast = getattr(uq.families, family)(256, seed), f"fast/{family}"
        with tempfile.TemporaryDirectory() as cache:
            calls = [
                in_fresh_process(_first_call, batch, s, cache)
                for s in (fast, "interior-point", fast)
            ]
        print_row(
            [family, *(f"{seconds:.2f}" for seconds, _ in calls), "yes" if calls[-1][1] else "no"]
        )
