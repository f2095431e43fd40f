"""Short runs of `uq.train` on the GPU and on two CPU cores: their times, and what they learn."""

import itertools
import os
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.gpu import machine, paths, speed
from benchmarks.gpu.comparison import LIMITS, rows
from benchmarks.gpu.jobs import TURN, Finding, Job
from benchmarks.gpu.paths import CPU, JAX
from benchmarks.tables import print_header, print_row
from benchmarks.timing import seconds_of
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.learn.training.objectives import mean_steps


class Kind(NamedTuple):
    updates: int  # where `train` would make 3000
    goal: int  # the speed-up over two CPU cores
    eps_abs: float | None = None


class Result(NamedTuple):
    seconds: float  # for one update
    before: float  # the mean steps on unseen problems
    after: float


FAMILY = "double_integrator"
KINDS = {"defaults": Kind(100, goal=1), "Deep FlexQP": Kind(50, goal=5, eps_abs=1e-3)}


def _name(kind, dtype, path):
    return f"training, {kind}, {dtype}, {path}"


def _updates(kind, settings):
    return settings.updates or KINDS[kind].updates


def jobs(settings):
    cores, made = itertools.cycle(machine.cores()), []
    for path, kind, dtype in itertools.product((JAX, CPU), KINDS, LIMITS):
        own = {next(cores), next(cores)} if path == CPU else None
        longer = max(1, _updates(kind, settings) // KINDS[kind].updates) * settings.patience
        job = Job(
            _name(kind, dtype, path),
            partial(_train, kind, dtype, path, own, settings),
            paths.environment(path, settings),
            needs=speed.drawing(FAMILY, False, settings).name,
            patience=(360 * longer, 45 * longer),
        )
        made.append(job)
    return made


def _train(kind, dtype, path, cores, settings, drawn):
    if cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)  # before JAX starts, and sizes its pool of threads
    half = len(drawn[0]) // 2
    # As many as `train` holds out, so that they need no program of their own.
    problems, unseen = rows(drawn[0], slice(half)), rows(drawn[0], slice(half, half + half // 5))
    start, eps_abs = uq.load_solver("default"), KINDS[kind].eps_abs
    if kind != "defaults":
        start = uq.Solver(uq.methods.FlexQP(), uq.policies.DeepFlexQP())
    steps = _updates(kind, settings)
    options = {"solver": start, "steps": steps, "eps_abs": eps_abs, "dtype": dtype}
    train = partial(uq.train, problems, progress=False, **options)

    with paths.taken(path, settings):
        trained = train()  # which compiles
        before, after = (mean_steps(s, [Examples(unseen, None)], eps_abs) for s in (start, trained))
        yield TURN
        seconds = seconds_of(lambda: jax.block_until_ready(train())) / steps
    text = f"{1e3 * seconds:.1f} ms, {before:.1f} to {after:.1f} steps"
    yield Finding(_name(kind, dtype, path), text, value=Result(seconds, before, after))


def with_comparisons(findings):
    """Rounding makes two runs drift apart, so the GPU must make only half of the CPU's gain."""
    findings = dict(findings)
    for case in itertools.product(KINDS, LIMITS):
        own, cpu = (findings.get(_name(*case, path)) for path in (JAX, CPU))
        if own and cpu:
            most = max(np.mean([cpu.value.before, cpu.value.after]), 1.1 * cpu.value.after)
            if not own.value.after <= most:
                fault = f"It learns less than on the CPU: {own.text}, against {cpu.text}."
                findings[own.key] = own._replace(faults=[fault])
    return findings


def report(findings, settings):
    """Returns the rows of the targets."""
    print_header(
        f"Shortened runs of `uq.train` on {settings.distinct // 2} problems of {FAMILY}: the time "
        "per update without\ncompilation, and the mean steps on unseen problems before and after.",
        ["solver", "precision", "updates", "two CPU cores", "GPU"],
    )
    targets = []
    for kind, dtype in itertools.product(KINDS, LIMITS):
        cpu, own = found = [findings.get(_name(kind, dtype, path)) for path in (CPU, JAX)]
        print_row([kind, dtype, _updates(kind, settings), *(f.text if f else "-" for f in found)])
        goal, result = KINDS[kind].goal, ["-", "not measured"]
        if cpu and own and not own.faults:
            ratio = cpu.value.seconds / own.value.seconds
            result = [f"{ratio:.2f} times", "met" if ratio >= goal else "MISSED"]
        speed_up = "as fast as" if goal == 1 else f"{goal} times"
        targets.append([f"training, {kind}, {dtype}: {speed_up} two cores", JAX, *result])
    return targets
