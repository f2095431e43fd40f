"""What a real-time loop needs of a `Workspace`: a cheap call, a deadline kept, and no drift."""

import benchmarks.one_core  # noqa: F401, I001

import resource
import time

import numpy as np

import unrolled_qp as uq
from benchmarks import timing
from benchmarks.accuracy import error
from benchmarks.peers import changes
from benchmarks.sequence_data import as_arrays, sequence
from benchmarks.tables import print_header, print_row

CALLS = 1_000_000


def report_call():
    rng = np.random.default_rng(0)
    workspace = uq.Workspace({"P": np.eye(3), "q": np.zeros(3), "G": np.ones((1, 3)), "h": [1.0]})
    costs = list(rng.normal(size=(1000, 3)) / 10 - 1)

    def run():
        for q in costs:
            workspace.solve(q=q).x  # noqa: B018

    seconds = timing.best_time(run) / len(costs)
    print(
        f"\nA call that changes q and solves for 3 variables takes {seconds * 1e6:.2f} us in all."
    )


def call_times(problems, **options):
    """Each call's seconds and result. The problems are far apart in time, so that they are hard."""
    workspace = uq.Workspace(problems[0])
    workspace.solve()
    for name, value in options.items():
        setattr(workspace, name, value)
    for update in changes(problems)[1:]:
        workspace.update(**update)
        start = time.perf_counter()
        result = workspace.solve()
        yield time.perf_counter() - start, result


def report_deadlines():
    columns = "limit", "cut short", "median overrun", "largest overrun", "one FlexQP step"
    print_header("Time limits, in microseconds", ["sequence", *columns])
    for name in ("backtest", "chain80", "grid73", "quadruped", "soft_mpc"):
        problems = sequence(name, 400)[::5]
        limit = np.median([seconds for seconds, _ in call_times(problems)]) / 2
        runs = [list(call_times(problems, time_limit=limit)) for _ in range(5)]
        late = [[t - limit for t, r in run if r.status == uq.Status.TIME_LIMIT] for run in runs]
        late = min(late, key=max)  # the run that the machine disturbed least

        whole = uq.Workspace(problems[0], eps_abs=0, eps_rel=0, max_iter=10)
        step = timing.best_time(lambda whole=whole: whole.solve(warm_start=False), 0.2) / 10
        times = map(timing.microseconds, (np.median(late), max(late), step))
        share = f"{len(late) / (len(problems) - 1):.0%}"
        print_row([name, timing.microseconds(limit), share, *times])


def report_endurance():
    columns = (
        "growth of memory, kB",
        "largest error, first pass",
        "last pass",
        "change of objective",
    )
    print_header(f"{CALLS:,} updates and solves, in passes over a sequence", ["sequence", *columns])
    for name in ("crane", "grid73", "markowitz"):
        problems = sequence(name, 500)
        workspace, updates = uq.Workspace(problems[0], eps_rel=0), changes(problems)
        first = [workspace.solve(**update) for update in updates]
        last = [workspace.solve(**update) for update in updates]
        before = _resident_kilobytes()
        for count in range(CALLS - 2 * len(updates)):
            index = count % len(updates)
            last[index] = workspace.solve(**updates[index])
        growth = _resident_kilobytes() - before
        errors = (max(map(error, as_arrays(problems), answers)) for answers in (first, last))
        change = max(abs(a.objective - b.objective) for a, b in zip(first, last, strict=True))
        print_row([name, growth, *(f"{value:.0e}" for value in (*errors, change))])


def _resident_kilobytes():
    with open("/proc/self/statm") as sizes:
        return int(sizes.read().split()[1]) * resource.getpagesize() // 1024


if __name__ == "__main__":
    report_call()
    report_deadlines()
    report_endurance()
