"""Solving a batch of any size on all cores or devices."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from unrolled_qp.engine import arguments
from unrolled_qp.engine.catalogue import SolverLike, resolve
from unrolled_qp.engine.groups import GROUP_SIZE
from unrolled_qp.engine.solve import solve
from unrolled_qp.engine.solver import Solver
from unrolled_qp.problem.arrays import as_array, default_float, is_traced
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Solution

# The most problems in one call. Fixed sizes keep compilations few and memory bounded.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 8 * GROUP_SIZE, 4096
_CHUNK_BYTES = 2**27


def solve_batch(
    batch: QP,
    solver: SolverLike = None,
    *,
    eps_abs: Any = None,
    eps_rel: Any = None,
    max_iter: Any = None,
    warm_start: Any = None,
    penalty: Any = None,
    fallback: bool = True,
) -> Solution:
    """What `jax.jit(jax.vmap(solve))` gives, computed in chunks over all cores or devices.

    The options are those of `solve`. `warm_start` has the batch's leading axis, and `penalty`
    may have it. A problem with bad data ends `INVALID`, and leaves the others alone.
    """
    if not isinstance(batch, QP) or len(batch.batch_shape) != 1:
        raise ValueError("solve_batch takes a QP with one batch axis. Make one with uq.stack.")
    eps_abs, eps_rel = arguments.tolerances(batch, eps_abs, eps_rel)
    max_iter = None if max_iter is None else arguments.step_limit(max_iter)
    shared = {"eps_abs": eps_abs, "eps_rel": eps_rel, "max_iter": max_iter}
    each = {"qp": batch}
    if warm_start is not None:
        is_solution = isinstance(warm_start, Solution)
        each["warm_start"] = warm_start if is_solution else _array(batch, "warm_start", warm_start)
    if penalty is not None:
        penalty = _array(batch, "penalty", penalty)
        if penalty.ndim < 2 and not is_traced(penalty) and not np.all(penalty > 0):
            raise ValueError(f"penalty is {penalty}. Give positive numbers, or inf for a hard row.")
        (each if penalty.ndim == 2 else shared)["penalty"] = penalty
    for name, value in each.items():
        if any(leaf.shape[:1] != batch.batch_shape for leaf in jax.tree.leaves(value)):
            raise ValueError(
                f"{name} does not fit the batch. Give it a leading axis of {len(batch)}."
            )

    solver = resolve(solver)
    run = functools.partial(_solve_chunk, solver=solver, shared=shared, fallback=fallback)
    if is_traced((each, shared, solver)) or _is_inside_jit() or len(batch) == 0:
        return run(each)
    return _in_chunks(run, jax.tree.map(np.asarray, each), len(batch))


def _array(batch: QP, name: str, value: Any) -> Any:
    return as_array(name, value, batch.q.dtype)


def _is_inside_jit() -> bool:
    """There even an operation on constants is traced."""
    return is_traced(jax.lax.stop_gradient(jax.numpy.zeros(())))


@functools.partial(jax.jit, static_argnames="fallback")
def _solve_chunk(
    each: dict[str, Any], solver: Solver, shared: dict[str, Any], fallback: bool
) -> Solution:
    return jax.vmap(lambda own: solve(**own, solver=solver, **shared, fallback=fallback))(each)


def _in_chunks(run: Any, each: dict[str, Any], count: int) -> Solution:
    devices = jax.local_devices()
    on_cpu = devices[0].platform == "cpu"
    workers = max(_cores(), len(devices)) if on_cpu else len(devices)
    bytes_each = sum(leaf[0].nbytes for leaf in jax.tree.leaves(each))
    most = min(_CPU_CHUNK if on_cpu else _ACCELERATOR_CHUNK, max(_CHUNK_BYTES // bytes_each, 1))
    size = min(most, 1 << (count - 1).bit_length())
    x64 = default_float() == np.float64

    def solve_chunk(index: int) -> Solution:
        first = index * size
        fits = first + size <= count
        members = slice(first, first + size) if fits else np.arange(first, first + size) % count
        with jax.enable_x64(x64):  # the caller's setting is local to its thread
            chunk = jax.tree.map(lambda leaf: leaf[members], each)
            result = run(jax.device_put(chunk, devices[index % len(devices)]))
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], result)

    results = [solve_chunk(0)]  # compiles once, before the threads need it
    with ThreadPoolExecutor(workers) as pool:
        results += pool.map(solve_chunk, range(1, -(-count // size)))
    return jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)), *results)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
