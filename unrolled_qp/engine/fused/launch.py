"""Launching the fused kernel on a GPU: how many threads share a problem, and how many warps run."""

import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from unrolled_qp.definitions.operands import VJP
from unrolled_qp.kkt import capacity
from unrolled_qp.kkt.native import cuda

_WARPS_PER_MULTIPROCESSOR = 16  # as kernel/cuda/instance.h asks of the compiler
_SHARE_OF_MEMORY = 1 / 8  # so that a program may hold several launches and its own data


class Launch(NamedTuple):
    threads_per_problem: int
    warps: int
    bytes_per_warp: int


class Needs(NamedTuple):
    bytes_per_warp: int
    column_length: int  # the mean in the factor


def call(
    handler: str,
    results: Sequence[Any],
    tables: np.ndarray,
    *operands: Any,
    choice: cuda.Choice,
    **attributes: Any,
) -> Sequence[Any]:
    """As `library.call` does on a CPU."""
    needs = functools.partial(_needs, handler, tables, attributes, choice.warp_size)
    count = math.prod(results[0].shape[:-1])
    multiprocessors = getattr(jax.local_devices()[0], "core_count", 1)
    room = _WARPS_PER_MULTIPROCESSOR * multiprocessors, _SHARE_OF_MEMORY * capacity.memory_limit()
    launch = plan(count, needs, choice, *room)
    memory = jax.ShapeDtypeStruct((launch.warps, launch.bytes_per_warp), np.uint8)
    types = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    return jax.ffi.ffi_call(cuda.target(handler), [memory, *types])(
        tables,
        *operands,
        tables=tables,
        warp_size=np.int64(choice.warp_size),
        threads_per_problem=np.int64(launch.threads_per_problem),
        **attributes,
    )[1:]


def plan(
    count: int, needs: Callable[[int], Needs], choice: cuda.Choice, most_warps: int, memory: float
) -> Launch:
    """One thread for each problem wastes the least work. A problem gets more if some would
    otherwise idle, for want of problems or of memory, or if its columns keep them all busy.
    """

    def with_threads(threads: int) -> Launch:
        each = needs(threads).bytes_per_warp
        groups = math.ceil(count * threads / choice.warp_size)
        return Launch(threads, max(int(min(groups, most_warps, memory / each)), 1), each)

    if choice.threads_per_problem:
        return with_threads(choice.threads_per_problem)
    threads, column_length = 1, needs(1).column_length
    while threads < choice.warp_size and (
        2 * with_threads(threads).warps <= most_warps or 4 * threads <= column_length
    ):
        threads *= 2
    return with_threads(threads)


def _needs(
    handler: str, tables: np.ndarray, attributes: dict[str, Any], warp_size: int, threads: int
) -> Needs:
    flags = handler == VJP.handler, attributes["is_float64"]
    sizes = tables.size, attributes.get("hidden_units", 0), warp_size, threads
    facts = (ctypes.c_int64 * len(Needs._fields))()
    cuda.loaded()[cuda.target("needs")](
        tables.ctypes, *map(ctypes.c_int64, sizes), *map(ctypes.c_bool, flags), facts
    )
    return Needs(*facts)
