"""Solving a batch of any size, or a list of problems, on all cores or devices."""

import functools
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from unrolled_qp.engine import arguments
from unrolled_qp.engine.batching import mixed, programs, sharding
from unrolled_qp.engine.batching.groups import GROUP_SIZE
from unrolled_qp.engine.core import backends
from unrolled_qp.engine.core.execution import is_fused, run_plan
from unrolled_qp.engine.core.fallback import hand_over
from unrolled_qp.engine.core.plan import Plan, Task, plan_for, task_for
from unrolled_qp.problem.arrays import as_array, default_float
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Solution
from unrolled_qp.problem.tracing import is_traced, is_tracing
from unrolled_qp.solvers.catalogue import SolverLike, resolve

# The most problems in one call. Fixed sizes keep compilations few and memory bounded.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 8 * GROUP_SIZE, 4096
_CHUNK_BYTES = 2**27

REFERENCE_ACCURACY = 1e-9


def solve_batch(
    batch: QP | Iterable[QP],
    solver: SolverLike = None,
    *,
    eps_abs: Any = None,
    eps_rel: Any = None,
    max_iter: Any = None,
    warm_start: Any = None,
    penalty: Any = None,
    fallback: bool = True,
    smoothing: Any = 0.0,
    key: PRNGKeyArray | None = None,
) -> Any:
    """What `jax.jit(jax.vmap(solve))` gives, computed over all cores or devices.

    The options are those of `solve`. `warm_start` has the batch's leading axis, and `penalty`
    may have it. One `key` gives each problem a draw of its own. A problem with bad data ends
    `INVALID`, and leaves the others alone.

    A batch that is sharded along its leading axis is solved where it lies, also across the
    processes of `jax.distributed`, and its solution is sharded likewise.

    A list of problems or batches, of any sizes and patterns, gives a list of their solutions.
    `warm_start` is then a list too, and `penalty` a list or one number.
    """
    solver = resolve(solver)

    def solve(tasks: Task) -> Solution:
        options = eps_abs, eps_rel, max_iter, fallback, smoothing
        return _solve_tasks(tasks, plan_for(tasks.qp, solver, *options))

    if isinstance(batch, QP) and len(batch.batch_shape) == 1:
        keys = arguments.keys_for(solver, key, batch.batch_shape)
        return solve(task_for(batch, _checked(penalty, batch), warm_start, keys))
    if isinstance(batch, QP) or not isinstance(batch, Iterable):
        raise ValueError(
            "solve_batch takes a QP with one batch axis, or a list of problems. Make a batch with "
            "uq.stack."
        )
    items, tasks = arguments.problem_list(batch), []
    for index, (own, start) in enumerate(arguments.of_each_item(items, penalty, warm_start)):
        own_key = jax.random.fold_in(key, index) if solver.posterior and key is not None else None
        keys = arguments.keys_for(solver, own_key, items[index].batch_shape)
        tasks.append(task_for(items[index], _checked(own, items[index]), start, keys))
    return mixed.solve_in_buckets(tasks, solve)


def _solve_tasks(tasks: Task, plan: Plan) -> Solution:
    if placement := sharding.sharding_of(tasks):
        return sharding.call_sharded(_solve_chunk, tasks, plan, placement)
    if is_tracing((tasks, plan)) or len(tasks.qp) == 0:
        return jax.jit(_solve_chunk)(tasks, plan)
    if is_fused(plan):  # the kernel spreads the groups over the cores by itself
        return programs.call(_solve_chunk, tasks, plan)

    tasks = jax.tree.map(np.asarray, tasks)
    size = _chunk_size(tasks)
    run = functools.partial(_in_chunks, size=size)
    if plan.primary is None:
        return jax.device_put(run(tasks, plan))
    # Few problems fall back, so on a CPU their chunks are small enough to keep all cores busy.
    size = min(size, GROUP_SIZE) if jax.default_backend() == "cpu" else size
    return jax.device_put(hand_over(tasks, plan, run, functools.partial(_in_chunks, size=size)))


def _checked(penalty: Any, qp: QP) -> Any:
    """A bad penalty that a batch shares raises, and does not just make every problem `INVALID`."""
    if penalty is not None:
        penalty = as_array("penalty", penalty, qp.q.dtype)
        if penalty.ndim < 2 and not is_traced(penalty) and not np.all(penalty > 0):
            raise ValueError(f"penalty is {penalty}. Give positive numbers, or inf for a hard row.")
    return penalty


_solve_chunk = jax.vmap(run_plan, in_axes=(0, None))


def _chunk_size(tasks: Task) -> int:
    bytes_each = sum(leaf[0].nbytes for leaf in jax.tree.leaves(tasks))
    most = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    if backends.is_large(tasks.qp):
        return 1
    return min(most, max(_CHUNK_BYTES // bytes_each, 1), 1 << (len(tasks.qp) - 1).bit_length())


def _in_chunks(tasks: Task, plan: Plan, size: int) -> Solution:
    """NumPy arrays in and out."""
    devices, count = jax.local_devices(), len(tasks.qp)
    workers = max(_cores(), len(devices)) if devices[0].platform == "cpu" else len(devices)
    x64 = default_float() == np.float64

    def solve_chunk(index: int) -> Solution:
        first = index * size
        fits = first + size <= count
        members = slice(first, first + size) if fits else np.arange(first, first + size) % count
        with jax.enable_x64(x64):  # the caller's setting is local to its thread
            chunk = jax.tree.map(lambda leaf: leaf[members], tasks)
            chunk = jax.device_put(chunk, devices[index % len(devices)])
            result = programs.call(_solve_chunk, chunk, plan)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], result)

    results = [solve_chunk(0)]  # compiles once, before the threads need it
    with ThreadPoolExecutor(workers) as pool:
        results += pool.map(solve_chunk, range(1, -(-count // size)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_float64(batch: Any) -> Any:
    """Call this, and use its result, under `jax.enable_x64`."""
    return jax.tree.map(lambda array: np.asarray(array, np.float64), batch)


def reference_solutions(batch: QP, penalty: Any = None) -> Solution:
    """Accurate solutions of a float64 batch, for training and for the problem generators."""
    # The relative part only matters where rounding alone exceeds the absolute one.
    return solve_batch(
        batch, "interior-point", eps_abs=REFERENCE_ACCURACY, eps_rel=1e-13, penalty=penalty
    )
