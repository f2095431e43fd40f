"""The vehicle and the quadrotor: SQP with each QP solver, and IPOPT. On one core."""

import benchmarks.one_core  # noqa: F401, I001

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
PILOT_SEED, PILOT_COUNT = 13, 4


class Run(NamedTuple):
    inputs: np.ndarray
    is_solved: bool
    iterations: int
    cost: float
    seconds: float = np.nan  # in all
    in_qps: float = np.nan
    qp_iterations: float = np.nan


def solving(task, solver, record=False):
    options = {"solver": solver, "eps_abs": TOLERANCE, "max_iter": MAX_ITER, "record": record}
    return lambda one: task.solve(one, **options)


def without_times(found):
    summary = found.inputs, found.status == uq.Status.SOLVED, found.iterations, found.objective
    return Run(*summary, qp_iterations=found.qp_iterations)


def ours(task, solver, tasks):
    """The time in QPs is that of solving the recorded ones again, one by one."""
    recording = jax.jit(solving(task, solver, record=True))
    whole = jax.jit(lambda one: without_times(solving(task, solver)(one)))

    @jax.jit
    def replay(record, count):
        def solve(index, steps):
            qp, penalty, warm = jax.tree.map(lambda array: array[index], record)
            accuracy = {"eps_abs": TOLERANCE / 10, "eps_rel": 1e-10}
            found = uq.solve(qp, solver, penalty=penalty, warm_start=warm, **accuracy)
            return steps + found.iterations

        return jax.lax.fori_loop(0, count, solve, 0)

    for one in tasks:
        run, found = jax.block_until_ready((whole(one), recording(one)))
        steps = replay(found._record, found.iterations)
        assert steps == found.qp_iterations
        yield run._replace(
            seconds=seconds_for(whole, one),
            in_qps=seconds_for(replay, found._record, found.iterations),
        )


def with_peer(task, peer, tasks):
    """The glue is in Python, so the whole time would say nothing."""
    solve = jax.jit(lambda one: without_times(solving(task, peer)(one)))
    for one in tasks:
        peer.seconds = 0.0
        run = jax.block_until_ready(solve(one))
        yield run._replace(in_qps=peer.seconds)


def best_peer(task, options):
    """With the option that takes the least time on tasks of its own."""
    pilots = members(task.draw(PILOT_COUNT, PILOT_SEED))
    example = solving(task, None, record=True)(pilots[0]).subproblems().problems[0]

    def seconds(option):
        peer = Peer(option[0], example, **option[1])
        return sum(run.in_qps for run in with_peer(task, peer, pilots))

    kind, settings = min(options, key=seconds)
    return Peer(kind, example, **settings)


def compare(name, count, plot):
    task = getattr(uq.tasks, name)
    batch = task.draw(count, TEST_SEED)
    tasks, ipopt = members(batch), Ipopt(task, TOLERANCE)
    solvers = f"fast/{name}", "default", "interior-point"
    entrants = {f"`{solver}`": ours(task, solver, tasks) for solver in solvers}
    for label, options in OPTIONS.items():
        entrants[label] = with_peer(task, best_peer(task, options), tasks)
    entrants["IPOPT"] = (Run(*ipopt.solve(one)) for one in tasks)

    # All take turns on each task, so that a busy spell of the machine slows them alike.
    by_task = list(zip(*entrants.values(), strict=True))
    runs = [Run(*map(np.array, zip(*own, strict=True))) for own in zip(*by_task, strict=True)]
    columns = "succeed", "converge", "iterations", "steps per QP", "ms in QPs", "ratio", "ms in all"
    print_header(f"{name}: means over {count} tasks", ["solver", *columns, "median cost"])
    for label, run in zip(entrants, runs, strict=True):
        figures = (
            (np.sum(jax.vmap(task.succeeds)(batch, run.inputs)), 0),
            (run.is_solved.sum(), 0),
            (run.iterations.mean(), 1),
            (run.qp_iterations.sum() / run.iterations.sum(), 1),
            (1000 * run.in_qps.mean(), 1),
            (run.in_qps.mean() / runs[0].in_qps.mean(), 1),
            (1000 * run.seconds.mean(), 1),
            (np.median(run.cost), 0),
        )
        print_row([label, *("" if np.isnan(v) else f"{v:.{digits}f}" for v, digits in figures)])
    if plot:
        getattr(plots, name)(tasks, runs[0].inputs, f"{plot}/{name}.svg")


if __name__ == "__main__":
    parser = command_line(__doc__, ["vehicle", "quadrotor"], count=100, what="tasks")
    parser.add_argument("--plots", help="a folder for the plots")
    given = parser.parse_args()
    for name in given.tasks:
        compare(name, given.count, given.plots)
