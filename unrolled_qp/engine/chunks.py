"""Solving a batch in chunks, which the cores or devices take from the host in turn."""

import functools
import math
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from unrolled_qp.engine import fused
from unrolled_qp.engine.batching.groups import GROUP_SIZE
from unrolled_qp.engine.core import backends, concrete
from unrolled_qp.engine.core.clock import Countdown
from unrolled_qp.engine.core.execution import is_fused, run_plan
from unrolled_qp.engine.core.fallback import hand_over
from unrolled_qp.engine.core.plan import Plan, Task, fallback_on
from unrolled_qp.kkt import capacity
from unrolled_qp.kkt.native import cuda, library
from unrolled_qp.problem.arrays import default_float
from unrolled_qp.problem.qp import QP, at_hand, float_of, in_numpy, sizes_of
from unrolled_qp.problem.shapes import AXES
from unrolled_qp.problem.solution import Solution

# The most problems in one call in JAX. Fixed sizes keep compilations few and memory bounded.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 8 * GROUP_SIZE, 4096
_CHUNK_BYTES = 2**27
_SHARE_OF_MEMORY = 1 / 4  # of an accelerator's, for a chunk with its results or for all results
_RESULTS_PER_UNKNOWN = 4  # numbers, in the point and the certificate

solve_all = jax.vmap(run_plan, in_axes=(0, None))


def solve(tasks: Task, plan: Plan, countdown: Countdown) -> Solution:
    """A solution that is too large for an accelerator stays in NumPy."""

    def in_chunks_of(size: int, tasks: Task, plan: Plan) -> Solution:
        if concrete.is_direct(plan):
            return fused.DirectSolver(plan).solve(tasks, countdown)
        return _in_chunks(tasks, plan, size, countdown)

    tasks = jax.tree.map(np.asarray, tasks._replace(qp=in_numpy(tasks.qp)))
    size = size_for_kernel(tasks.qp) if is_fused(plan) else _size_for_jax(tasks)
    run, is_on_cpu = functools.partial(in_chunks_of, size), jax.default_backend() == "cpu"
    if plan.primary is None or is_fused(plan):
        solution = run(tasks, plan)
    else:
        # Few problems fall back, so on a CPU their chunks are small enough to keep all cores busy.
        size = min(size, GROUP_SIZE) if is_on_cpu else size
        solution = hand_over(tasks, plan, run, functools.partial(in_chunks_of, size))
    fits = library.runs_here() or _bytes_of(solution) <= _room()
    return jax.device_put(solution) if fits else solution


def size_for_kernel(batch: QP) -> int:
    """The whole batch on a CPU. GPUs get equal shares, or as much as fits in one."""
    count = len(batch)
    if library.runs_here():
        return count
    data = _bytes_of([at_hand(batch, name) for name in AXES]) / count
    results = _RESULTS_PER_UNKNOWN * sum(sizes_of(batch).values()) * float_of(batch).itemsize
    most = max(int(min(_room() / (data + results), count)), 1)
    return math.ceil(count / max(math.ceil(count / most), jax.local_device_count()))


def _size_for_jax(tasks: Task) -> int:
    count = len(tasks.qp)
    most = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    if backends.is_large(tasks.qp):
        return 1
    fitting = max(_CHUNK_BYTES * count // _bytes_of(tasks), 1)
    return min(most, fitting, 1 << (count - 1).bit_length())


def _bytes_of(tree: object) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def _room() -> float:
    return _SHARE_OF_MEMORY * capacity.memory_limit()


def _in_chunks(tasks: Task, plan: Plan, size: int, countdown: Countdown) -> Solution:
    """NumPy arrays in and out."""
    devices, count = jax.local_devices(), len(tasks.qp)
    # A batched LAPACK call waits for XLA's other threads, so one of them must stay free.
    cores = fused.cores() - backends.is_dense(plan.backend, tasks.qp)
    workers = max(cores, len(devices)) if devices[0].platform == "cpu" else len(devices)
    x64, choice = default_float() == np.float64, cuda.context.value

    def solve_chunk(index: int) -> Solution:
        first = index * size
        fits = first + size <= count
        members = slice(first, first + size) if fits else np.arange(first, first + size) % count
        with jax.enable_x64(x64), cuda.context(choice):  # the caller's are local to its thread
            chunk = jax.tree.map(lambda leaf: leaf[members], tasks)
            if countdown.seconds_left() == 0 and plan.backend is None and library.runs_here():
                # The kernel is the quickest to report problems that there is no time for.
                no_steps = plan._replace(primary=None, fallback=fallback_on(None))
                result = fused.DirectSolver(no_steps).solve(chunk, countdown)
            else:
                chunk = jax.device_put(chunk, devices[index % len(devices)])
                result = concrete.run(solve_all, countdown, chunk, plan)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], result)

    results = [solve_chunk(0)]  # compiles once, before the threads need it
    with ThreadPoolExecutor(workers) as pool, countdown:  # which ends the work before it is awaited
        results += pool.map(solve_chunk, range(1, -(-count // size)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
