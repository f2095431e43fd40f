"""A call's time limit: counted down on the host, and read inside a compiled program."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.kkt.native import library

_NO_TICKET = np.int32(0)
_calls = itertools.count()


class TimeLimit(NamedTuple):
    """XLA may move or share a reading of the clock, unless it depends on what it comes `after`."""

    seconds: Float[Array, ""]
    ticket: Any = _NO_TICKET  # by which a `Countdown` can take all the time away
    start: Int32[Array, " 2"] | None = None  # None until the program has read the clock

    def started(self, after: Any) -> Self:
        return self._replace(start=_now(self.ticket, after))

    def seconds_left(self, after: Any) -> Float[Array, ""]:
        if self.start is None:
            return self.seconds
        now = _now(self.ticket, after)
        seconds, nanoseconds = (now - self.start).astype(self.seconds.dtype)
        return jnp.where(now[0] < 0, 0, self.seconds - (seconds + nanoseconds / 1e9))


def has_time(limit: TimeLimit | None, after: Any) -> Bool[Array, ""] | np.bool_:
    return np.True_ if limit is None else limit.seconds_left(after) > 0


class Countdown:
    """The time of one call outside a trace, however many programs and threads it uses.

    Leaving its context by an exception, such as Ctrl-C's, ends the steps that are still under way.
    """

    def __init__(self, seconds: Any) -> None:
        """A traced limit is left to the program."""
        seconds = math.inf if isinstance(seconds, jax.core.Tracer) else seconds
        if seconds < math.inf:  # this starts JAX and loads the kernel, which should not count
            library.runs_here()
        self._end, self._is_abandoned = time.perf_counter() + seconds, False
        self._ticket = 1 + next(_calls) % 2**30

    def seconds_left(self) -> float:
        return 0 if self._is_abandoned else max(self._end - time.perf_counter(), 0)

    def for_program(self, dtype: np.dtype) -> TimeLimit | None:
        """Without the kernel, a reading is too slow to be taken for an interrupt's sake alone."""
        if self._end == math.inf and not library.runs_here():
            return None
        with np.errstate(over="ignore"):
            return TimeLimit(dtype.type(self.seconds_left()), np.int32(self._ticket))

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._end += time.perf_counter() - start

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        if kind is not None:
            self._is_abandoned = True
            if library.is_available():
                library.binding().abandon(self._ticket)


def _now(ticket: Any, after: Any) -> Int32[Array, " 2"]:
    """Seconds and nanoseconds, which no float32 could hold. An abandoned call's are negative."""
    result = jax.ShapeDtypeStruct((2,), np.int32)
    parts = (jnp.sum(leaf, dtype=np.float32) for leaf in jax.tree.leaves(after))
    operands = ticket, sum(parts, np.float32(0))

    def in_python(*operands: Any) -> Array:
        return jax.pure_callback(_read_clock, result, *operands, vmap_method="broadcast_all")

    if not library.runs_here():
        return in_python(*operands)
    in_kernel = jax.ffi.ffi_call(library.target("clock"), result, vmap_method="expand_dims")
    return lax.platform_dependent(*operands, cpu=in_kernel, default=in_python)


def _read_clock(ticket: Any, _: Any) -> np.ndarray:
    return np.full((*ticket.shape, 2), divmod(time.monotonic_ns(), 10**9), np.int32)
