"""Each feature in each precision, on the CPU kernel and then on both paths of the GPU."""

import collections
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED
from benchmarks.gpu import paths
from benchmarks.gpu.comparison import LIMITS, answering, faults, sample_of
from benchmarks.gpu.jobs import TURN, Finding, Job
from benchmarks.gpu.paths import CPU, CUDA, JAX
from benchmarks.known_statuses import STATUSES, batch_of, known
from benchmarks.tables import print_header, print_row

_COUNT = 100  # problems, which leave the last warp partly empty
_PENALTY = 10.0


def _sparse(count):
    return [(uq.families.double_integrator(count, TEST_SEED, bounds="box"), {})]


def _dense(count):
    return [(uq.families.random_qp_eq(count, TEST_SEED), {})]


def _of_each_status(count):
    # The cost of an unbounded one falls steeply, so that float32 too has only one right status.
    problems = [known(seed, STATUSES[seed % 3], 9, 12, 4, slope=1) for seed in range(count)]
    return [(batch_of([problem.arrays for problem in problems]), {})]


def _warm_started(count):
    [(batch, _)] = _sparse(count)
    nearby = uq.solve_batch(batch.replace(b=0.999 * batch.b))
    return [(batch, {"warm_start": uq.Start.of(nearby)})]


def _penalised(count):
    batch = uq.families.random_qp_eq(count, TEST_SEED)
    return [(batch, {"penalty": np.full(count, _PENALTY)})]


def _time_limited(count):
    [(batch, _)] = _sparse(count)
    return [(batch, {"time_limit": np.full(count, seconds)}) for seconds in (0.0, 1000.0)]


def _solve(batch, options):
    """With a limit on the steps, the CPU too takes only the solver's own."""
    return jax.vmap(lambda qp, options: uq.solve(qp, max_iter=1050, **options))(batch, options)


def _solve_batch(batch, options):
    return uq.solve_batch(batch, "interior-point", **options)


def _unroll(batch, options):
    path = jax.vmap(lambda qp: uq.unroll(qp, "default", steps=3, **options))(batch)
    return jax.tree.map(lambda array: array[:, -1], path)


class Case(NamedTuple):
    calls: Callable  # from a count to a list of (batch, options), all of one shape
    solve: Callable = _solve
    has_gradient: bool = False


CASES = {
    "sparse, with the gradient": Case(_sparse, has_gradient=True),
    "dense, with the gradient": Case(_dense, has_gradient=True),
    "infeasible and unbounded": Case(_of_each_status),
    "warm start": Case(_warm_started),
    "penalty": Case(_penalised),
    "solve_batch, interior-point": Case(_sparse, _solve_batch),
    "time_limit": Case(_time_limited),
    "unroll, with the gradient": Case(_dense, _unroll, has_gradient=True),
}


def _name(case, dtype, path):
    return f"{case}, {dtype}, {path}"


def jobs(gpu_paths, settings):
    return [
        Job(
            _name(case, dtype, path),
            partial(_check, case, dtype, path, settings),
            paths.environment(path, settings),
            needs=None if path == CPU else _name(case, dtype, CPU),
            patience=paths.patience(path, settings),
            group="checks of the CUDA kernel" if path == CUDA else None,
        )
        for path in (CPU, *gpu_paths)
        for case in CASES
        for dtype in LIMITS
        if (path, CASES[case].solve) != (CUDA, _unroll)  # which is always in JAX
    ]


def _check(name, dtype, path, settings, of_cpu=None):
    """Returns the calls and their answers. The CPU's own get the check in NumPy too."""
    case = CASES[name]
    calls, expected = of_cpu or (case.calls(_COUNT), None)
    calls = jax.tree.map(lambda array: np.asarray(array, dtype), calls)
    with jax.enable_x64(dtype == "float64"), paths.taken(path, settings):
        answer = answering(case.solve, case.has_gradient)
        if case.solve is not _solve_batch:
            answer = paths.compiled(answer, calls[0], path, settings, case.has_gradient)
        if path == CUDA:
            yield TURN  # a kernel that hangs would slow whatever is timed meanwhile
        found = [jax.device_get(answer(*call)) for call in calls]
    wrong, texts, limits = [], [], LIMITS[dtype]
    if (case.solve, dtype) == (_unroll, "float32"):
        # Each back end regularises such steps in its own way, so the gradient need only be finite.
        limits = limits._replace(gradient=np.inf)
    for (batch, _), own, reference in zip(calls, found, expected or found, strict=True):
        wrong += faults(sample_of(batch, len(batch)), own, reference, limits, _PENALTY)
        if own.solutions.x.dtype != dtype:
            wrong.append(f"The answers are in {own.solutions.x.dtype}.")
        counts = collections.Counter(uq.Status(s).name for s in sorted(own.solutions.status))
        statuses = ", ".join(f"{count} {status}" for status, count in counts.items())
        texts.append(f"{statuses} in {own.solutions.iterations.mean():.1f} steps.")
    yield Finding(_name(name, dtype, path), " ".join(texts), wrong)
    return calls, found


def report(findings):
    def cell(name):
        return "-" if name not in findings else "WRONG" if findings[name].faults else "right"

    columns = [(dtype, path) for path in (JAX, CUDA) for dtype in LIMITS]
    print_header("Correctness.", ["case", *(f"{path}, {dtype}" for dtype, path in columns)])
    for case in CASES:
        print_row([case, *(cell(_name(case, *column)) for column in columns)])
