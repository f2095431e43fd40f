"""What `train` gains on real sequences, beside DAQP, PIQP and OSQP on one core.

It trains with the defaults on the first 70% of each sequence. It then solves up to 200 of the rest
as a shuffled batch, and in time order with a workspace.
"""

import benchmarks.one_core  # noqa: F401, I001

import argparse
import dataclasses
import time

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks import sequences, timing
from benchmarks.common import geometric_mean
from benchmarks.peers import PEERS, changes
from benchmarks.sequence_data import STORED, as_arrays, sequence
from benchmarks.tables import print_header, print_row
from unrolled_qp.learn.data import dataset
from unrolled_qp.learn.starts import active_sets, fitting
from unrolled_qp.solvers.start import LearnedStart

SHARE, COUNT = 0.7, 200
TOLERANCES = {"eps_abs": timing.ACCURACY, "eps_rel": 0}
OWN_STEPS = {"max_iter": 1050}  # the default limit, which keeps the active-set method out


def peers_on(given):
    problems, entrants = as_arrays(given), {}
    for peer, option in sequences.contenders(problems):
        solver, solved = timing.set_up(PEERS[peer][0], option, problems)
        entrants[peer, option] = timing.Entrant(timing.all_of(solver, len(given)), solved)
    return entrants


def in_a_workspace(solver, given):
    workspace, updates = uq.Workspace(given[0], solver, **TOLERANCES), changes(given)

    def run():
        return [workspace.solve(**update) for update in updates]

    return timing.Entrant(run, timing.share_solved(as_arrays(given), run()))


def in_a_batch(batch, given, solver, warm_start=None, **options):
    """Its entrants, which are `solve_batch` and `jit(vmap(solve))`, and its solutions."""
    options |= TOLERANCES
    mapped = jax.jit(jax.vmap(lambda qp, start: uq.solve(qp, solver, warm_start=start, **options)))
    on_device = jax.device_put((batch, warm_start))
    runs = (
        lambda: uq.solve_batch(batch, solver, warm_start=warm_start, **options),
        lambda: jax.block_until_ready(mapped(*on_device)),
    )
    found = [jax.device_get(run()) for run in runs]
    shares = (timing.share_solved(as_arrays(given), timing.members(own)) for own in found)
    return list(map(timing.Entrant, runs, shares)), found[0]


def rivals(whole, known, chosen, solver):
    """A solver that tries a given active set as a learned one is tried, and two plain guesses."""
    group = dataset.batches_of(whole)[0].examples
    steps = active_sets.steps_of(group, solver)
    usual = fitting.constant(group.select(np.arange(known)), steps[:known])
    inputs = fitting.untrained(group, steps, seed=0).inputs_of(group.problems)
    nearest = [np.square(inputs[:known] - inputs[index]).sum(axis=1).argmin() for index in chosen]
    n, g = whole.q.shape[1], whole.h.shape[1]
    guesses = (1e-12 * steps[index] for index in (chosen - 1, nearest))
    starts = [uq.Start(None, own[:, n + g :], own[:, n : n + g], own[:, :n]) for own in guesses]
    return dataclasses.replace(solver, start=LearnedStart((usual,))), starts


def best_peer(times):
    peers = {key: own for key, own in times.items() if key[0] in PEERS}
    seconds = timing.fastest(peers.values())
    return seconds, next(key[0] for key, own in peers.items() if own.seconds == seconds)


def measure(name):
    given = sequence(name, None)
    known, whole = int(SHARE * len(given)), uq.stack(uq.QP(**problem) for problem in given)
    began = time.perf_counter()
    trained = uq.train(whole[:known], progress=False)
    seconds = time.perf_counter() - began

    chosen = known + np.random.default_rng(0).permutation(len(given) - known)[:COUNT]
    shuffled, batch = [given[index] for index in chosen], whole[chosen]
    guided, (last, nearest) = rivals(whole, known, chosen, trained)
    kinds = {
        "lanes": in_a_batch(batch, shuffled, "default", **OWN_STEPS),
        "default": in_a_batch(batch, shuffled, "default"),
        "policy": in_a_batch(batch, shuffled, dataclasses.replace(trained, start=None)),
        "trained": in_a_batch(batch, shuffled, trained),
        "last": in_a_batch(batch, shuffled, guided, last),
        "nearest": in_a_batch(batch, shuffled, guided, nearest),
    }
    ours = {(kind, i): own for kind in kinds for i, own in enumerate(kinds[kind][0])}
    times = timing.race(ours | peers_on(shuffled), len(chosen), turns=4)
    of_batch = {kind: min(times[kind, 0], times[kind, 1]) for kind in kinds}

    ordered = given[known : known + COUNT]
    loops = {
        (s, 0): in_a_workspace(own, ordered) for s, own in (("default", None), ("trained", trained))
    }
    in_order = timing.race(loops | peers_on(ordered), len(ordered), turns=4)
    of_loop = {kind: in_order[kind, 0] for kind in ("default", "trained")}
    solutions = {kind: own for kind, (_, own) in kinds.items()}
    return seconds, trained, solutions, (of_batch, best_peer(times)), (of_loop, best_peer(in_order))


def report(title, results):
    kinds = list(next(iter(results.values()))[0])
    print_header(title, ["sequence", "fastest peer", *kinds, *(f"speed-up, {k}" for k in kinds)])
    leads = {
        name: [peer / own[k].seconds for k in kinds] for name, (own, (peer, _)) in results.items()
    }
    for name, (own, (seconds, peer)) in results.items():
        ratios = (f"{lead:.2f}" for lead in leads[name])
        print_row([name, f"{timing.microseconds(seconds)} {peer}", *own.values(), *ratios])
    means = (f"{mean:.2f}" for mean in geometric_mean(list(leads.values())))
    print_row(["geometric mean", "", *[""] * len(kinds), *means])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sequences", nargs="*", default=STORED)
    names, batches, loops = parser.parse_args().sequences, {}, {}
    jax.config.update("jax_enable_x64", True)
    kinds = "default", "policy", "trained", "last", "nearest"
    columns = "sequence", "training, s", "budget", "start", *kinds
    print_header("Mean steps, and the share that falls back.", columns)
    for name in names:
        seconds, trained, solutions, batches[name], loops[name] = measure(name)
        steps = (
            f"{solutions[k].iterations.mean():.1f} ({solutions[k].used_fallback.mean():.0%})"
            for k in kinds
        )
        start = trained.start and ("network" if trained.start.predictors[0].work else "one set")
        print_row([name, f"{seconds:.0f}", trained.budget, start or "none", *steps])
    report("A shuffled batch, in microseconds per QP.", batches)
    report("A workspace in time order, in microseconds per QP.", loops)


if __name__ == "__main__":
    main()
