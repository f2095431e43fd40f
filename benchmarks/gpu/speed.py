"""Timing batches of the families on each path, with their answers checked."""

import collections
import dataclasses
import itertools
import time
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.accuracy import Answer
from benchmarks.common import TEST_SEED
from benchmarks.gpu import paths
from benchmarks.gpu.comparison import LIMITS, answering, faults, loss, rows, sample_of
from benchmarks.gpu.jobs import TURN, Finding, Job
from benchmarks.gpu.paths import CPU, CUDA, JAX, QPAX
from benchmarks.layer_peers import QPAX_METHODS, with_qpax
from benchmarks.timing import ACCURACY, ENOUGH, Timing, best_time, share_solved, solving
from unrolled_qp.engine.core import backends

CONTROL = ("double_integrator", "linear_ocp", "oscillating_masses")
THREADS = (1, 2, 4, 8, 16, 32)
BACK_ENDS = ("dense", "sparse")

_DENSE_COPIES = 4  # of the whole KKT matrix, as a bound on the memory that a dense method takes
_SLOW = 10  # seconds, above which a first pass is not repeated
_TUNING = 12  # seconds, after which a method of qpax gets no tighter tolerance


class Run(NamedTuple):
    family: str
    path: str
    is_control: bool = False  # the larger batch, with bounds as lb and ub instead of rows
    has_gradient: bool = False
    choice: int | str | None = None  # the threads per problem or the back end, if not automatic

    def __str__(self):
        words = self.is_control and "large batch", self.has_gradient and "gradient", self.choice
        return ", ".join(map(str, filter(None, (self.family, self.path, *words))))


def runs_of(part, families, gpu_paths):
    control = [family for family in families if family in CONTROL]
    ours = [path for path in gpu_paths if path != QPAX]
    if part == "control":
        return [Run(family, path, True) for family in control for path in (CPU, *ours)]
    if part == "families":
        cases = itertools.product(families, (CPU, *gpu_paths), [False], (False, True))
        return list(itertools.starmap(Run, cases))
    if part == "threads" and CUDA in gpu_paths:
        batches = [(family, True) for family in control] + [(family, False) for family in families]
        return [Run(f, CUDA, large, choice=n) for f, large in batches for n in (None, *THREADS)]
    if part == "back-ends":
        return [Run(family, JAX, choice=name) for family in families for name in (None, *BACK_ENDS)]
    return []


def drawing(family, is_control, settings):
    """The job that draws a family's problems, and solves them on the CPU."""
    name = f"{family} with bounds as {'a box' if is_control else 'rows'}"
    return Job(name, partial(_draw, family, is_control, settings), paths.environment(CPU, settings))


def jobs(runs, settings):
    """The most telling ones come first, in case the time runs out."""
    shared = collections.defaultdict(list)
    for run in dict.fromkeys(runs):
        # Pure JAX compiles slowly, so its solve and its gradient get a process each.
        first = run._replace(has_gradient=run.has_gradient and run.path == JAX)
        shared[first._replace(choice=run.choice and "tuning")].append(run)

    def job(first, runs):
        return Job(
            str(first),
            partial(_time_qpax if first.path == QPAX else _time, runs, settings),
            paths.environment(first.path, settings),
            needs=drawing(first.family, first.is_control, settings).name,
            patience=paths.patience(first.path, settings),
            group=f"times of the CUDA kernel, {first.choice}" if first.path == CUDA else None,
            # These may well be too slow, or too large.
            is_essential=first.path != QPAX and (first.path, first.choice) != (JAX, "tuning"),
        )

    def rank(first):
        is_back_end = first.path == JAX and first.choice is not None
        return is_back_end, (CPU, CUDA, JAX, QPAX).index(first.path), first.choice is not None

    return [job(first, shared[first]) for first in sorted(shared, key=rank)]


def _answer(run):
    solver = uq.load_solver(f"fast/{run.family}")
    if run.choice in BACK_ENDS:
        solver = dataclasses.replace(solver, backend=run.choice)
    return answering(jax.vmap(solving(solver)), run.has_gradient)


def _draw(family, is_control, settings):
    draw = getattr(uq.families, family)
    batch = draw(settings.distinct, TEST_SEED, bounds="box" if is_control else "rows")
    with paths.taken(CPU, settings):
        answers = jax.jit(_answer(Run(family, CPU, has_gradient=not is_control)))(batch)
    yield from ()
    return jax.device_get((batch, answers))


def _repeated(batch, count):
    return rows(batch, np.arange(count) % len(batch))


def _dense_chunk(batch, count):
    """The most problems, as a power of two, that half of the device's memory surely holds."""
    memory = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", 2**31) // 2
    size = sum(vector.shape[1] for vector in (batch.q, batch.h, batch.b))
    return min(count, 1 << (max(memory // (_DENSE_COPIES * 8 * size**2), 2).bit_length() - 1))


def _load_libraries():
    """So that loading cuBLAS and cuSOLVER takes no time from a turn."""
    matrices = np.tile(np.eye(64), (8, 1, 1))
    jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrices), matrices).block_until_ready()


def _first_pass(program, *arguments):
    start = time.perf_counter()
    return jax.block_until_ready(program(*arguments)), time.perf_counter() - start


def _best(first, program, *arguments):
    if first > _SLOW:
        return first
    return min(first, best_time(lambda: jax.block_until_ready(program(*arguments)), budget=0.1))


def _finding(run, seconds, solved, count, wanted, wrong=()):
    """Its value is the time for one problem, if that counts."""
    text = f"{Timing(seconds / count, solved)}" + ("" if count == wanted else f" [{count}]")
    return Finding(run, text, wrong, seconds / count if solved >= ENOUGH and not wrong else None)


def _time(runs, settings, drawn):
    distinct, expected = drawn
    wanted = settings.control_batch if runs[0].is_control else settings.batch
    batches, programs = {}, {}
    for run in runs:
        with paths.taken(run.path, settings, threads=run.choice):
            backend, count = None, wanted
            if run.path == JAX:
                backend = backends.portable(distinct)
                yield Finding(f"{run.family}, back end for {wanted}", backend)
            if run.choice and run.choice == backend:
                continue  # the automatic choice has a job of its own
            if (run.choice or backend) == "dense":
                count = _dense_chunk(distinct, wanted)
                _load_libraries()
            if count not in batches:
                batch = _repeated(distinct, count)
                batches[count] = batch, sample_of(batch, settings.checked)
            arguments = batches[count][:1], run.path, settings, run.has_gradient
            programs[run] = paths.compiled(_answer(run), *arguments), count
    yield TURN
    placed = {count: jax.device_put(batch) for count, (batch, _) in batches.items()}
    for run, (program, count) in programs.items():
        found, first = _first_pass(program, jax.block_until_ready(placed[count]))
        wrong = faults(batches[count][1], found, expected, LIMITS["float64"]._replace(eps_rel=0))
        solved = np.mean(np.asarray(found.solutions.status) == uq.Status.SOLVED)
        del found
        yield _finding(run, _best(first, program, placed[count]), solved, count, wanted, wrong)


def _time_qpax(runs, settings, drawn):
    """At the loosest tolerance that passes the check. Its slower method is the second resort."""
    import qpax

    count = _dense_chunk(drawn[0], settings.batch)
    batch = _repeated(drawn[0], count)
    sample = sample_of(batch, settings.checked)

    def solve(options, data, tolerance):
        one = partial(qpax.solve_qp, solver_tol=tolerance, **options)
        x, _, z, y, *_ = jax.vmap(one)(*data)
        return Answer(x, y, z, 0 * x)

    def differentiate(options, data, tolerance):
        return jax.grad(lambda data: loss(with_qpax(None, tolerance, **options).solve(data)))(data)

    convert = paths.compiled(jax.vmap(with_qpax(None).convert), (batch,), QPAX, settings)
    arguments = convert.out_info, np.float64(ACCURACY)
    programs = {
        (method, function): paths.compiled(partial(function, options), arguments, QPAX, settings)
        for method, options in QPAX_METHODS.items()
        for function in (solve, differentiate)
    }
    _load_libraries()
    yield TURN
    data, trials = jax.block_until_ready(convert(batch)), []
    for method in QPAX_METHODS:
        end = time.perf_counter() + _TUNING * settings.patience
        for tolerance in ACCURACY / 10.0 ** np.arange(4):
            if time.perf_counter() > end or any(trial[0] >= ENOUGH for trial in trials):
                break
            found, first = _first_pass(programs[method, solve], data, tolerance)
            found = jax.device_get(found)
            solved = share_solved(sample.values(), [rows(found, i) for i in sample])
            trials.append((solved, method, tolerance, first))
            yield Finding(f"{runs[0]}, {method} at {tolerance:.0e}", f"{solved:.1%} pass")
    solved, method, tolerance, first = max(trials, key=lambda trial: trial[0])
    yield Finding(f"{runs[0]}, setting", f"{method} {tolerance:.0e}")
    for run in runs:
        program = programs[method, differentiate if run.has_gradient else solve]
        if run.has_gradient:
            first = _first_pass(program, data, tolerance)[1]
        yield _finding(run, _best(first, program, data, tolerance), solved, count, settings.batch)
