"""The fused solver on concrete data, through the kernel's Python module. Nothing is compiled."""

import functools
import math
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from unrolled_qp.definitions.operands import SOLVE, arrays_in, flatten, unflatten
from unrolled_qp.engine.core.clock import Countdown
from unrolled_qp.engine.core.plan import Plan, Task, with_start
from unrolled_qp.engine.fused import calls
from unrolled_qp.engine.fused.tables import Analysed, tables_of
from unrolled_qp.kkt.native import library
from unrolled_qp.problem.held import is_on_host, rounded
from unrolled_qp.problem.qp import at_hand, float_of
from unrolled_qp.problem.shapes import AXES
from unrolled_qp.problem.shared import is_shared
from unrolled_qp.problem.solution import Solution

_OUTPUTS = list(arrays_in(SOLVE.outputs))
_PLACES = unflatten(SOLVE.outputs, iter(range(len(_OUTPUTS))))
# A solution whose leaves are their places among the outputs. Unflattening beats its constructor.
_LEAVES, _SOLUTION = jax.tree.flatten(calls.solution_of(_PLACES))
_drawn_for_each = jax.jit(jax.vmap(calls.drawn_weights, in_axes=(None, 0)))
_ATTEMPT = np.dtype([("is_solved", np.int32), ("steps", np.int32), ("work", np.float32)])


class Trace(NamedTuple):
    """What training asks of a batch's solve. Follows `Trace` in kernel/core/call.h."""

    errors: np.ndarray  # after each of the primary solver's steps, and NaN where it took none
    attempts: np.ndarray  # of the active-set method

    @classmethod
    def blank(cls, count: int, depth: int) -> "Trace":
        return cls(np.full((count, depth), np.nan, np.float32), np.zeros((count, 1), _ATTEMPT))


class DirectSolver:
    """What the kernel needs of a plan, with the weights as they are now."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._inputs = plan, calls.inputs_of_plan(plan) | {"time_limit": None}
        self._attributes = calls.attributes_of(plan, self._inputs)

    def analysed_for(self, task: Task) -> Analysed:
        return Analysed.of(task.qp, task.penalty is not None, self._attributes["has_primary"])

    def solve(
        self,
        task: Task,
        countdown: Countdown,
        tables: np.ndarray | None = None,
        weights: dict[str, Any] | None = None,
        trace: Trace | None = None,
    ) -> Solution:
        """For one problem or a batch, whose problems may each have `weights` of their own. The
        solution's arrays are NumPy's.
        """
        qp, batch, plan = task.qp, task.qp.batch_shape, self._plan
        dtype, count = jax.dtypes.canonicalize_dtype(float_of(qp)), math.prod(batch)
        arrays = {name: at_hand(qp, name) for name in AXES}
        if arrays["q"].dtype != dtype:
            arrays = {n: rounded(a, dtype) if is_on_host(a) else a for n, a in arrays.items()}
        if task.key is not None and self._attributes["hidden_units"]:
            with countdown.paused():
                weights = _drawn_for_each(plan.primary or plan.fallback, task.key.reshape(-1, 2))
        inputs = self._inputs | calls.inputs_of_task(with_start(task, plan), plan, arrays)
        operands = list(flatten(SOLVE.inputs, inputs | {"weights": weights} if weights else inputs))
        outputs: list[Any] = [None] * len(_OUTPUTS)
        for place, shape, kind in _kinds(batch, calls.lengths_of(arrays), dtype):
            outputs[place] = np.empty(shape, kind)
        library.binding().solve(
            tables_of(self.analysed_for(task)) if tables is None else tables,
            _without_copies(operands, count) if len(batch) == 1 else operands,
            outputs,
            count,
            cores() if count > 1 else 1,
            countdown.seconds_left(),
            dtype == np.float64,
            *self._attributes.values(),
            *(() if trace is None else (trace.errors, trace.attempts.view(np.uint8))),
        )
        return jax.tree.unflatten(_SOLUTION, [outputs[place] for place in _LEAVES])


def _without_copies(operands: list[Any], count: int) -> list[Any]:
    return [own[:1] if is_shared(own) and len(own) == count else own for own in operands]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.lru_cache(maxsize=64)
def _kinds(batch: tuple[int, ...], lengths: tuple[int, int, int], dtype: np.dtype) -> list[Any]:
    kinds = calls.output_kinds(lengths, dtype)
    return [(place, (*batch, *kinds[place][0]), kinds[place][1]) for place in _LEAVES]
