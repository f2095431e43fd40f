"""Estimating the memory of a solve, so that a problem which cannot fit is refused beforehand."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from unrolled_qp.definitions.constants import LARGE_FACTOR
from unrolled_qp.kkt import fill
from unrolled_qp.kkt.structure import Structure

_COPIES, _VECTORS = 8, 100  # of the stored values and of (x, v), index tables included
_MOST_ENTRIES = 2**30  # of a factor, which with its zeros must stay within 32-bit indices
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_room(structure: Structure, dtype: np.dtype, backend: str) -> None:
    if has_room(structure, dtype, backend):
        return
    needed, limit = bytes_needed(structure, dtype, backend), memory_limit()
    obstacle = f"the device has {_gigabytes(limit)}"
    if needed <= limit:
        obstacle = "its factor has too many entries to index"
    fix = "Use a device with more memory, or float32."
    if has_room(structure, dtype, "cg"):
        least = bytes_needed(structure, dtype, "cg")
        fix = f'Leave backend at None, or give "cg", which needs about {_gigabytes(least)}.'
    raise MemoryError(
        f"This problem of {structure.n} variables and {structure.m} rows needs about "
        f"{_gigabytes(needed)} with the {backend!r} back end, but {obstacle}. {fix}"
    )


def _gigabytes(size: float) -> str:
    return f"{float(f'{size / 1e9:.2g}'):,g} GB"


def has_room(
    structure: Structure, dtype: np.dtype, backend: str, limit: Callable[[], float] | None = None
) -> bool:
    """Within `limit()` bytes, or else on JAX's device."""
    if structure.size**2 <= LARGE_FACTOR or (backend == "native" and not fill.is_large(structure)):
        return True  # asking for the limit could take longer than the solve
    can_index = backend != "native" or _entries(structure) <= _MOST_ENTRIES
    return can_index and bytes_needed(structure, dtype, backend) <= (limit or memory_limit)()


def bytes_needed(structure: Structure, dtype: np.dtype, backend: str) -> float:
    numbers: float = _COPIES * structure.stored + _VECTORS * structure.size
    if backend == "native":
        numbers += 1.25 * _entries(structure)
    elif backend == "dense":
        numbers += 4 * structure.n * structure.size
    elif backend == "sparse" and fill.is_large(structure):
        numbers += 25 * fill.predict(structure).work  # to list each multiply-add
    return numbers * dtype.itemsize


def _entries(structure: Structure) -> int:
    return fill.predict(structure).entries if fill.is_large(structure) else LARGE_FACTOR


def memory_limit() -> float:
    """The bytes of JAX's device. Asking for that starts its runtime."""
    if (device := jax.local_devices()[0]).platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    return host_memory()


def host_memory() -> float:
    """The bytes that the machine and its container allow a process."""
    limits = [math.inf]
    with contextlib.suppress(ImportError, ValueError):  # which only Unix has
        import resource

        limits += [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        limits += [resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits += [int(Path(path).read_text())]
    return min(limit for limit in limits if limit > 0)
