"""A `Workspace` beside warm-started DAQP, PIQP and OSQP, on real sequences and one core.

Each solver is set up for the first problem and solves it. It then gets only the arrays that change.
A step's time is that of one Python call or two, from the update to the answer. It is the least of
several passes over the sequence, in which the solvers take turns.
"""

import benchmarks.one_core  # noqa: F401, I001

import argparse
import time

import numpy as np

import unrolled_qp as uq
from benchmarks import timing
from benchmarks.accuracy import error
from benchmarks.common import geometric_mean
from benchmarks.peers import PEERS, changes
from benchmarks.sequence_data import CONDENSED, STORED, as_arrays, sequence
from benchmarks.tables import print_header, print_row

PASSES = 5
CONTENDING = 3  # an option this many times slower than the best in a short trial gets no full run
HOPELESS = 30  # and one that is this much slower on the second problem gets no trial


class Ours:
    def __init__(self, problems):
        self.workspace = uq.Workspace(problems[0], eps_abs=timing.ACCURACY, eps_rel=0)
        self.updates = changes(problems)

    def solve(self, index):
        self.result = self.workspace.solve(**self.updates[index])
        self.x = self.result.x

    def answer(self):
        return self.result


def step_times(solver, count):
    """The first problem follows the last, so its time does not count."""
    solve, clock, stamps = solver.solve, time.perf_counter, []
    for index in range(count):
        solve(index)
        stamps.append(clock())
    return np.diff(stamps)


def contenders(problems):
    """The options of each peer that pass the check in a trial, and come near the fastest one."""
    trials = {}
    for name, (peer, options) in PEERS.items():
        for option in options:
            first = peer(problems[:2], timing.ACCURACY, option)
            if step_times(first, 2)[0] > HOPELESS * min(trials.values(), default=np.inf):
                continue
            solver, solved = timing.set_up(peer, option, problems[: timing.TRIAL])
            if solved >= timing.ENOUGH:
                trials[name, option] = min(step_times(solver, timing.TRIAL).mean() for _ in "ab")
    return [key for key, seconds in trials.items() if seconds <= CONTENDING * min(trials.values())]


def race(name, count):
    """Our step times and mean steps, the share that we solve, and the fastest peer's times."""
    given = sequence(name, count)
    problems, ours, answers = as_arrays(given), Ours(given), []
    for index in range(len(given)):
        ours.solve(index)
        answers.append(ours.answer())
    solved = np.mean(
        [error(*pair) <= timing.ACCURACY for pair in zip(problems, answers, strict=True)]
    )

    solvers = {"ours": ours}
    for peer, option in contenders(problems):
        solver, share = timing.set_up(PEERS[peer][0], option, problems)
        if share >= timing.ENOUGH:
            solvers[peer, option] = solver
    passes = [{key: step_times(s, len(given)) for key, s in solvers.items()} for _ in range(PASSES)]
    times = {key: np.min([each[key] for each in passes], axis=0) for key in solvers}
    own, steps = times.pop("ours"), np.mean([answer.iterations for answer in answers[1:]])
    return own, steps, solved, times


def compare(names, count):
    columns = "steps", "ours", "fastest peer", "speed-up", "ours, 99%", "fastest peer, 99%"
    print_header("Microseconds for each problem", ["sequence", *columns, "speed-up, 99%"])
    leads = []
    for name in names:
        own, steps, solved, peers = race(name, count)
        cells, lead = [], []
        for measure in (np.mean, lambda times: np.percentile(times, 99)):
            best = min(peers, key=lambda key: measure(peers[key]))
            lead.append(measure(peers[best]) / measure(own))
            theirs = f"{timing.microseconds(measure(peers[best]))} {best[0]}"
            cells += [timing.Timing(measure(own), solved), theirs, f"{lead[-1]:.2f}"]
        print_row([name, f"{steps:.1f}", *cells])
        leads.append(lead)
    mean, tail = geometric_mean(leads)
    print_row(["geometric mean", "", "", "", f"{mean:.2f}", "", "", f"{tail:.2f}"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sequences", nargs="*", default=[*STORED, *CONDENSED])
    parser.add_argument("--count", type=int, default=200, help="problems of each sequence")
    options = parser.parse_args()
    compare(options.sequences, options.count)


if __name__ == "__main__":
    main()
