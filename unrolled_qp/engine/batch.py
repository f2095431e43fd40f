"""Solving a batch of any size, or a list of problems, on all cores or devices."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from unrolled_qp.engine import arguments, chunks
from unrolled_qp.engine.batching import mixed, programs, sharding
from unrolled_qp.engine.batching.sharding import sharding_of
from unrolled_qp.engine.core import concrete, shortcut
from unrolled_qp.engine.core.clock import Countdown
from unrolled_qp.engine.core.execution import is_fused
from unrolled_qp.engine.core.placement import placed_like
from unrolled_qp.engine.core.plan import Plan, Task, leaves_of, plan_for, task_for
from unrolled_qp.problem.arrays import as_array
from unrolled_qp.problem.held import rounded
from unrolled_qp.problem.qp import QP, float_of, on_host
from unrolled_qp.problem.solution import Solution
from unrolled_qp.problem.tracing import is_traced, is_tracing
from unrolled_qp.solvers.catalogue import SolverLike, resolve

REFERENCE_ACCURACY = 1e-9


def solve_batch(
    batch: QP | Iterable[QP],
    solver: SolverLike = None,
    *,
    eps_abs: Any = None,
    eps_rel: Any = None,
    max_iter: Any = None,
    time_limit: Any = None,
    warm_start: Any = None,
    penalty: Any = None,
    fallback: bool = True,
    smoothing: Any = 0.0,
    key: PRNGKeyArray | None = None,
) -> Any:
    """What `jax.jit(jax.vmap(solve))` gives, computed over all cores or devices.

    The options are those of `solve`. `warm_start` has the batch's leading axis, and `penalty`
    may have it. One `key` gives each problem a draw of its own. A problem with bad data ends
    `INVALID`, and leaves the others alone. `time_limit` is for the whole call, and a problem that
    it leaves no time to begin ends `TIME_LIMIT` at its start.

    A batch that is sharded along its leading axis is solved where it lies, also across the
    processes of `jax.distributed`, and its solution is sharded likewise.

    A list of problems or batches, of any sizes and patterns, gives a list of their solutions.
    `warm_start` is then a list too, and `penalty` a list or one number.
    """
    given, solver, seconds = solver, resolve(solver), arguments.seconds_allowed(time_limit)
    countdown = Countdown(seconds)

    def solve(tasks: Task) -> Solution:
        options, inputs = (eps_abs, eps_rel, max_iter, fallback, smoothing), leaves_of(tasks)
        is_plain = len(tasks.qp) and not (is_tracing([seconds, inputs]) or sharding_of(inputs))
        with countdown:
            if is_plain and (found := shortcut.solve(tasks, given, options, countdown)):
                return placed_like(found, inputs)
            return _solve_tasks(tasks, plan_for(tasks, solver, *options, seconds), countdown)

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


def _solve_tasks(tasks: Task, plan: Plan, countdown: Countdown) -> Solution:
    inputs = leaves_of(tasks)
    if placement := sharding_of(inputs):
        return sharding.call_sharded(chunks.solve_all, tasks, plan, placement)
    inputs += jax.tree.leaves(plan)
    if is_tracing(inputs) or len(tasks.qp) == 0:
        programs.make_room()
        return jax.jit(chunks.solve_all)(tasks, plan)
    # The kernel spreads the groups over the cores, or over one GPU, by itself.
    if is_fused(plan) and chunks.size_for_kernel(tasks.qp) == len(tasks.qp):
        return placed_like(concrete.run(chunks.solve_all, countdown, tasks, plan), inputs)
    return chunks.solve(tasks, plan, countdown)


def _checked(penalty: Any, qp: QP) -> Any:
    """A bad penalty that a batch shares raises, and does not just make every problem `INVALID`."""
    if penalty is not None:
        penalty = as_array("penalty", penalty, float_of(qp))
        if penalty.ndim < 2 and not is_traced(penalty) and not np.all(penalty > 0):
            raise ValueError(f"penalty is {penalty}. Give positive numbers, or inf for a hard row.")
    return penalty


def in_float64(batch: Any) -> Any:
    """Call this, and use its result, under `jax.enable_x64`."""
    return jax.tree.map(
        lambda array: rounded(np.asarray(array), np.dtype(np.float64)), on_host(batch)
    )


def reference_solutions(batch: QP, penalty: Any = None) -> Solution:
    """Accurate solutions of a float64 batch, for training and for the problem generators."""
    # The relative part only matters where rounding alone exceeds the absolute one.
    return solve_batch(
        batch, "interior-point", eps_abs=REFERENCE_ACCURACY, eps_rel=1e-13, penalty=penalty
    )
