"""Model predictive control in closed loop: `OptimalControl.step` and IPOPT. On one core."""

import benchmarks.one_core  # noqa: F401, I001

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, command_line
from benchmarks.nonlinear.controllers import control_of
from benchmarks.nonlinear.ipopt import IpoptLoop
from benchmarks.nonlinear.plants import PLANTS
from benchmarks.tables import print_header, print_row
from benchmarks.timing import seconds_of

TOLERANCE, PILOT_SEED = 1e-6, 13
_PUSHES = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"
_WARM = {"warm_start_init_point": "yes"} | {f"warm_start_{name}": 1e-9 for name in _PUSHES}
IPOPT_OPTIONS = [{}, _WARM | {"mu_strategy": "adaptive"}] + [
    _WARM | {"mu_init": barrier} for barrier in (1e-3, 1e-5, 1e-7)
]
MODES = {
    "`step`": {},
    "real time": {"real_time": True},
    "real time, Gauss-Newton": {"real_time": True, "hessian": "gauss-newton"},
}


class Ours:
    """Timed as a program would call it: from NumPy's state to NumPy's input, with no `jit`."""

    def __init__(self, control, options):
        self.control, self.options, self.plan = control, options, None

    def start(self, *guess):
        self.plan, self.guess = None, guess

    def step(self, state, schedule):
        began = time.perf_counter()
        if self.plan is None:
            self.plan = self.control.solve(state, schedule=schedule, warm_start=self.guess)
        else:
            self.plan = self.control.step(state, self.plan, schedule=schedule, **self.options)
        applied, seconds = np.asarray(self.plan.inputs)[0], time.perf_counter() - began
        return (
            applied,
            int(self.plan.status) == uq.Status.SOLVED,
            int(self.plan.iterations),
            seconds,
        )


def drive(plant, controller, guess, seed):
    """The cost, the deepest intrusion, and the reports of all steps but the first."""
    rng, state, cost, deepest, reports = np.random.default_rng(seed), plant.start, 0, 0, []
    controller.start(*guess)
    for step in range(plant.steps):
        schedule = plant.schedule(step)
        applied, *report = controller.step(state, schedule)
        cost += plant.cost(state, applied, schedule[0])
        state = plant.move(np, state, applied) + plant.noise * rng.normal(size=len(state))
        gaps = np.linalg.norm(state[:2] - plant.obstacles[:, :2], axis=1) - plant.obstacles[:, 2]
        deepest = max(deepest, -gaps.min(initial=0))
        reports.append(report)
    return cost, deepest, np.array(reports[1:], float)


def compare(name, count):
    plant = PLANTS[name]
    control = control_of(plant)
    # All start from one plan, so that they follow the same local minimum.
    first = control.solve(plant.start, schedule=plant.schedule(0))
    guess = np.asarray(first.states), np.asarray(first.inputs)
    peers = (IpoptLoop(plant, TOLERANCE, **options) for options in IPOPT_OPTIONS)
    ipopt = min(peers, key=lambda peer: drive(plant, peer, guess, PILOT_SEED)[2][:, 2].sum())
    entrants = {label: Ours(control, options) for label, options in MODES.items()}
    for ours in entrants.values():
        drive(plant._replace(steps=3), ours, guess, PILOT_SEED)
    entrants["IPOPT"] = ipopt

    # They take turns, so that a busy spell of the machine slows them alike.
    by_seed = [
        [drive(plant, own, guess, [TEST_SEED, run]) for own in entrants.values()]
        for run in range(count)
    ]
    results = []
    for runs in zip(*by_seed, strict=True):
        costs, depths, reports = zip(*runs, strict=True)
        results.append((np.mean(costs), max(depths), *np.vstack(reports).T))
    columns = ["converged", "iterations", "mean ms", "99th percentile", "times as fast"]
    print_header(
        f"{name}: {count} loops of {plant.steps} steps", ["", *columns, "cost", "intrusion"]
    )
    for label, (cost, depth, is_solved, iterations, seconds) in zip(entrants, results, strict=True):
        times = (f"{1000 * own:.2f}" for own in (seconds.mean(), np.percentile(seconds, 99)))
        ratio, excess = results[-1][-1].mean() / seconds.mean(), cost / results[-1][0] - 1
        counts = f"{is_solved.mean():.1%}", f"{iterations.mean():.1f}"
        print_row([label, *counts, *times, f"{ratio:.1f}", f"{excess:+.3%}", f"{depth:.0e}"])


def seconds_to_start(name):
    """Of a whole process that solves and takes two steps: with an empty cache, and then again."""
    command = [sys.executable, "-m", "benchmarks.nonlinear.controllers", name]
    with tempfile.TemporaryDirectory() as folder:
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        for _ in range(2):
            began = time.perf_counter()
            subprocess.run(command, env=os.environ | cache, check=True)
            yield time.perf_counter() - began


if __name__ == "__main__":
    given = command_line(__doc__, list(PLANTS), count=5, what="plants").parse_args()
    for name in given.plants:
        compare(name, given.count)
    print_header("Seconds from a new process to the second step", ["plant", "cold", "warm cache"])
    importing = seconds_of(lambda: subprocess.run([sys.executable, "-c", "import jax"], check=True))
    for name in given.plants:
        print_row([name, *(f"{seconds:.1f}" for seconds in seconds_to_start(name))])
    print(f"\nA process that only imports JAX takes {importing:.1f} s.")
