"""Whether this process was forked from one in which JAX ran. A fork loses JAX's threads."""

import os
import sys

_had_runtime = False  # at the last fork
_has_lost_runtime = False


def has_lost_runtime() -> bool:
    return _has_lost_runtime


def require_runtime() -> None:
    if _has_lost_runtime:
        raise RuntimeError(
            "This call needs JAX, which would hang here: this process was forked after JAX had "
            'started. Start it with multiprocessing.get_context("spawn"), or fork earlier.'
        )


def _before_fork() -> None:
    global _had_runtime
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", None)
    _had_runtime = bool(started and started())


def _in_child() -> None:
    global _has_lost_runtime
    _has_lost_runtime = _had_runtime


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
