"""The vehicle and the quadrotor: SQP against IPOPT, and each QP solver inside SQP. On one core."""

import benchmarks.one_core  # noqa: F401, I001

import time
from typing import NamedTuple

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, command_line
from benchmarks.nonlinear import plots
from benchmarks.nonlinear.ipopt import Ipopt
from benchmarks.nonlinear.qp_peers import OPTIONS, Peer
from benchmarks.tables import print_header, print_row
from benchmarks.timing import members, seconds_for

TOLERANCE, MAX_ITER = 1e-2, 50  # the paper's. Subproblems are solved to a tenth of that.
PILOT_SEED, PILOT_COUNT, IPOPT_PILOTS = 13, 4, 40


class Run(NamedTuple):
    inputs: np.ndarray
    is_solved: bool
    iterations: int
    cost: float
    seconds: float = np.nan
    qp_iterations: float = np.nan


def solving(task, solver, record=False):
    options = {"solver": solver, "eps_abs": TOLERANCE, "max_iter": MAX_ITER, "record": record}
    return lambda one: task.solve(one, **options)


def without_times(found):
    summary = found.inputs, found.status == uq.Status.SOLVED, found.iterations, found.objective
    return Run(*summary, qp_iterations=found.qp_iterations)


def in_kernel(task, solver, tasks):
    solve = jax.jit(lambda one: without_times(solving(task, solver)(one)))
    jax.block_until_ready(solve(tasks[0]))
    for one in tasks:
        start = time.perf_counter()
        run = jax.block_until_ready(solve(one))
        yield run._replace(seconds=time.perf_counter() - start)


def best_ipopt(task):
    """With the barrier strategy that takes the least time for a success, on tasks of its own."""
    pilots, succeeds = members(task.draw(IPOPT_PILOTS, PILOT_SEED)), jax.jit(task.succeeds)

    def seconds(ipopt):
        runs = [Run(*ipopt.solve(one)) for one in pilots]
        successes = sum(succeeds(one, run.inputs) for one, run in zip(pilots, runs, strict=True))
        return sum(run.seconds for run in runs) / successes

    return min(
        (Ipopt(task, TOLERANCE, mu_strategy=own) for own in ("monotone", "adaptive")), key=seconds
    )


def with_own_solver(task, solver, tasks):
    """The time is that of solving the recorded QPs again, one by one."""
    recording = jax.jit(solving(task, solver, record=True))

    @jax.jit
    def replay(record, count):
        def solve(index, steps):
            qp, penalty, warm = jax.tree.map(lambda array: array[index], record)
            accuracy = {"eps_abs": TOLERANCE / 10, "eps_rel": 1e-10}
            found = uq.solve(qp, solver, penalty=penalty, warm_start=warm, **accuracy)
            return steps + found.iterations

        return jax.lax.fori_loop(0, count, solve, 0)

    for one in tasks:
        found = recording(one)
        assert replay(found._record, found.iterations) == found.qp_iterations
        seconds = seconds_for(replay, found._record, found.iterations)
        yield without_times(found)._replace(seconds=seconds)


def with_peer(task, peer, tasks):
    """The time is that in the peer's own calls, since the glue is in Python."""
    solve = jax.jit(lambda one: without_times(solving(task, peer)(one)))
    for one in tasks:
        peer.seconds = 0.0
        run = jax.block_until_ready(solve(one))
        yield run._replace(seconds=peer.seconds)


def best_peer(task, options):
    """With the option that takes the least time on tasks of its own."""
    pilots = members(task.draw(PILOT_COUNT, PILOT_SEED))
    example = solving(task, None, record=True)(pilots[0]).subproblems().problems[0]

    def seconds(option):
        peer = Peer(option[0], example, **option[1])
        return sum(run.seconds for run in with_peer(task, peer, pilots))

    kind, settings = min(options, key=seconds)
    return Peer(kind, example, **settings)


def print_runs(title, task, batch, entrants):
    """All take turns on each task, so that a busy spell of the machine slows them alike."""
    by_task = list(zip(*entrants.values(), strict=True))
    runs = [Run(*map(np.array, zip(*own, strict=True))) for own in zip(*by_task, strict=True)]
    columns = "succeed", "converge", "iterations", "steps per QP", "ms", "ratio", "median cost"
    print_header(f"{title}: means over {len(by_task)} tasks", ["solver", *columns])
    for label, run in zip(entrants, runs, strict=True):
        figures = (
            (np.sum(jax.vmap(task.succeeds)(batch, run.inputs)), 0),
            (run.is_solved.sum(), 0),
            (run.iterations.mean(), 1),
            (run.qp_iterations.sum() / run.iterations.sum(), 1),
            (1000 * run.seconds.mean(), 1),
            (run.seconds.mean() / runs[0].seconds.mean(), 1),
            (np.median(run.cost), 0),
        )
        print_row([label, *("" if np.isnan(v) else f"{v:.{digits}f}" for v, digits in figures)])
    return runs


def compare_with_ipopt(name, count, plot):
    task = getattr(uq.tasks, name)
    batch = task.draw(count, TEST_SEED)
    tasks, ipopt = members(jax.device_get(batch)), best_ipopt(task)
    entrants = {f"`{own}`": in_kernel(task, own, tasks) for own in ("default", f"fast/{name}")}
    entrants["IPOPT"] = (Run(*ipopt.solve(one)) for one in tasks)
    runs = print_runs(f"{name}, whole solves", task, batch, entrants)
    if plot:
        getattr(plots, name)(tasks, runs[0].inputs, f"{plot}/{name}.svg")


def compare_qp_solvers(name, count):
    task = getattr(uq.tasks, name)
    batch = task.draw(count, TEST_SEED)
    tasks, solvers = members(batch), (f"fast/{name}", "default", "interior-point")
    entrants = {f"`{solver}`": with_own_solver(task, solver, tasks) for solver in solvers}
    for label, options in OPTIONS.items():
        entrants[label] = with_peer(task, best_peer(task, options), tasks)
    print_runs(f"{name}, time in QPs", task, batch, entrants)


if __name__ == "__main__":
    parser = command_line(__doc__, ["vehicle", "quadrotor"], count=300, what="tasks")
    parser.add_argument("--plots", help="a folder for the plots")
    given = parser.parse_args()
    for name in given.tasks:
        compare_with_ipopt(name, given.count, given.plots)
    for name in given.tasks:  # on a tenth, since OSQP is slow
        compare_qp_solvers(name, -(-given.count // 10))
