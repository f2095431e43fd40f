"""Model-predictive control: one plant, and each solve warm started from the one before."""

import functools

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks import timing
from benchmarks.accuracy import Arrays
from benchmarks.peers import PEERS
from benchmarks.tables import print_header, print_row

STATES = {"double_integrator": 2, "linear_ocp": 8, "oscillating_masses": 12}
EPISODES, LENGTH, DISTURBANCE = 16, 25, 0.01


def sequence(name, seed):
    """The plant's QP, and the b of each step. Every episode starts from a new state.

    All solvers get this one sequence, which `interior-point` has steered.
    """
    starts, states = getattr(uq.families, name)(EPISODES, seed, bounds="box"), STATES[name]
    plant, rng, vectors = starts[0], np.random.default_rng(seed), []
    solve = jax.jit(lambda b: uq.solve(plant.replace(b=b), "interior-point"))
    for b in np.array(starts.b):
        for _ in range(LENGTH):
            plan = solve(b)
            if plan.status != uq.Status.SOLVED:
                break
            vectors.append(b)
            planned = np.asarray(plan.x)[states : 2 * states]
            b = np.r_[planned + DISTURBANCE * rng.normal(size=states), b[states:]]
    return plant, np.array(vectors)


def ours(solver, plant, vectors, problems):
    """`solve(index)` as a jitted call from Python, and the share that it solves."""

    @jax.jit
    def step(b, last):
        return timing.solving(solver)(plant.replace(b=b), warm_start=last)

    vectors = list(map(jax.device_put, vectors))
    last = jax.jit(timing.solving(solver))(plant)

    def solve(index):
        nonlocal last
        last = step(vectors[index], last)
        last.x.block_until_ready()
        return last

    return solve, timing.share_solved(problems, map(solve, range(len(vectors))))


def in_a_workspace(plant, vectors, problems):
    workspace = uq.Workspace(plant, eps_abs=timing.ACCURACY, eps_rel=0)

    def solve(index):
        return workspace.solve(b=vectors[index])

    return solve, timing.share_solved(problems, map(solve, range(len(vectors))))


def in_a_scan(solver, plant, vectors):
    """The mean seconds and steps of a solve when the whole loop is compiled."""

    def step(last, b):
        solution = timing.solving(solver)(plant.replace(b=b), warm_start=last)
        return solution, solution.iterations

    first = timing.solving(solver)(plant)
    loop = jax.jit(lambda vectors: jax.lax.scan(step, first, vectors)[1])
    steps = loop(vectors).mean()
    return timing.best_time(lambda: loop(vectors).block_until_ready(), 0.5) / len(vectors), steps


def latencies(solvers, count, turns=5):
    """Each step's least time over several passes, so that the tail is the solver's own."""
    times = {name: np.full(count, np.inf) for name in solvers}
    for _ in range(turns):
        for name, (solve, _) in solvers.items():
            latest = [timing.seconds_of(functools.partial(solve, i)) for i in range(count)]
            times[name] = np.minimum(times[name], latest)
    return times


def report(names, seed):
    print_header(
        "Closed loop, warm started: median / 99th percentile in microseconds.",
        [
            "plant",
            "`Workspace`",
            "`fast`",
            "`interior-point`",
            *PEERS,
            "`fast` in a scan: mean",
            "steps: warm / cold",
        ],
    )
    for name in sorted(STATES.keys() & names):
        plant, vectors = sequence(name, seed)
        problems = [Arrays.of(plant)._replace(b=b) for b in vectors]
        solvers = {"workspace": in_a_workspace(plant, vectors, problems)}
        solvers |= {
            s: ours(s, plant, vectors, problems) for s in (f"fast/{name}", "interior-point")
        }
        for peer in PEERS:
            solver, solved = timing.best_set_up(*PEERS[peer], [problems])
            solvers[peer] = solver.solve, solved

        cells = [
            " / ".join(map(timing.microseconds, np.percentile(times, [50, 99])))
            + ("" if solvers[solver][1] == 1 else f" ({solvers[solver][1]:.1%})")
            for solver, times in latencies(solvers, len(vectors)).items()
        ]
        seconds, steps = in_a_scan(f"fast/{name}", plant, vectors)
        cold = jax.vmap(lambda b, p=plant, n=name: timing.solving(f"fast/{n}")(p.replace(b=b)))(
            vectors
        )
        in_scan = timing.microseconds(seconds), f"{steps:.1f} / {cold.iterations.mean():.1f}"
        print_row([name, *cells, *in_scan])
