"""Timing solvers fairly on a noisy machine, with one check of their answers.

The peers are imported where they are used, since the check on a GPU runs without them.
"""

import itertools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.accuracy import error

ACCURACY = 1e-6
ENOUGH = 0.98  # a time counts only if the solver passes the check on this share
TRIAL = 16  # problems on which a peer's options are compared


class Entrant(NamedTuple):
    """A solver that is ready to be timed."""

    run: Callable[[], object]  # solves all the problems
    solved: float  # the share that passes the independent check


class Timing(NamedTuple):
    seconds: float  # for one problem
    solved: float

    def __str__(self):
        return microseconds(self.seconds) + ("" if self.solved == 1 else f" ({self.solved:.1%})")


def microseconds(seconds):
    return f"{seconds * 1e6:.{int(seconds < 1e-5)}f}"


def seconds_of(run):
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def best_time(run, budget=1.5):
    """The least time of as many runs as fit in `budget` seconds."""
    end, best = time.perf_counter() + budget, seconds_of(run)
    while time.perf_counter() < end:
        best = min(best, seconds_of(run))
    return best


def seconds_for(function, *arguments, budget=0.03):
    return best_time(lambda: jax.block_until_ready(function(*arguments)), budget)


def race(entrants, count, turns=8):
    """Each one's `Timing`. They take turns, so that a busy spell of the machine slows all alike."""
    best = dict.fromkeys(entrants, np.inf)
    for turn, (name, entrant) in itertools.product(range(turns), entrants.items()):
        if turn == 0 or turn * best[name] < 2:  # seconds; a slow one gets fewer turns
            best[name] = min(best[name], best_time(entrant.run, budget=0.06))
    return {name: Timing(best[name] / count, entrant.solved) for name, entrant in entrants.items()}


def fastest(timings):
    return min(timing.seconds for timing in timings if timing.solved >= ENOUGH)


def share_solved(problems, answers):
    return np.mean([error(p, a) <= ACCURACY for p, a in zip(problems, answers, strict=True)])


def solving(solver):
    return lambda qp, **options: uq.solve(qp, solver, eps_abs=ACCURACY, eps_rel=0, **options)


def members(batch):
    count = len(jax.tree.leaves(batch)[0])
    return [jax.tree.map(lambda a, i=i: a[i], batch) for i in range(count)]


def in_a_batch(solver, batch, problems):
    """`jit(vmap(solve))`, which returns whole solutions."""
    solve = jax.jit(jax.vmap(solving(solver)))
    solved = share_solved(problems, members(jax.device_get(solve(batch))))
    return Entrant(lambda: solve(batch).x.block_until_ready(), solved)


def one_by_one(solver, batch, problems):
    """`jit(solve)`, with a wait for each whole solution."""
    solve, qps = jax.jit(solving(solver)), list(batch)

    def run():
        for qp in qps:
            solve(qp).x.block_until_ready()

    return Entrant(run, share_solved(problems, map(solve, qps)))


def in_a_workspace(problems):
    """Warm started, and given only the arrays that change, like the peers."""
    from benchmarks.peers import changes

    arguments = [problem._asdict() for problem in problems]
    workspace, updates = uq.Workspace(arguments[0], eps_abs=ACCURACY, eps_rel=0), changes(arguments)

    def run():
        return [workspace.solve(**update) for update in updates]

    return Entrant(run, share_solved(problems, run()))


def set_up(peer, option, problems):
    """At the loosest setting of its tolerance with which it passes the check, and that share."""
    for tolerance in (ACCURACY, ACCURACY / 10, ACCURACY / 100):
        solver, answers = peer(problems, tolerance, option), []
        for index in range(len(problems)):
            solver.solve(index)
            answers.append(solver.answer())
        if (solved := share_solved(problems, answers)) >= ENOUGH:
            break
    return solver, solved


def best_set_up(peer, options, forms):
    """With the fastest of its options, on the fastest of several lists of the same problems."""

    def trial(choice):
        option, problems = choice[0], choice[1][:TRIAL]
        solver, solved = set_up(peer, option, problems)
        return solved < ENOUGH, best_time(all_of(solver, len(problems)), budget=0.1)

    return set_up(peer, *min(itertools.product(options, forms), key=trial))


def at_its_best(peer, options, forms):
    solver, solved = best_set_up(peer, options, forms)
    return Entrant(all_of(solver, len(forms[0])), solved)


def cold_piqp(problems):
    """PIQP with a set-up for each problem, on that problem's own nonzeros."""
    from benchmarks.cold_peers import with_piqp

    problems = [p._replace(**{k: getattr(p, k).copy() for k in "PGA"}) for p in problems]
    for matrix in (getattr(problem, name) for problem in problems for name in "PGA"):
        matrix.eliminate_zeros()

    def run():
        return [with_piqp(problem, ACCURACY, 0, seconds=None)[1] for problem in problems]

    return Entrant(run, share_solved(problems, run()))


def all_of(solver, count):
    return lambda: [solver.solve(index) for index in range(count)]
