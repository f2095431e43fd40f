"""Compiled programs, of which only so many can be kept.

XLA maps each kernel into memory by itself, about a thousand for one solver. Linux allows a process
65,530 maps by default, so solving some fifty problems of different structure would crash it.
Programs that call the fused solver take few maps, but still some megabytes each.
"""

import gc
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from unrolled_qp import forks

_ALWAYS_KEPT, _MOST_KEPT = 4, 64
_USUAL_SHARE = 0.75  # of the maps, above which programs are dropped

_programs: dict[Any, Any] = {}  # the least recently used comes first
_lock = threading.Lock()
_most_share = _USUAL_SHARE
_has_compiled = True  # since the maps were last counted, which takes milliseconds


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Like `jax.jit(function)(*arguments)`, but old programs make room for new ones."""
    return _program_for(function, arguments)[0](*arguments)


def compile_ahead(function: Callable[..., Any], *arguments: Any) -> None:
    """So that such a `call` need not."""
    program, is_new = _program_for(function, arguments)
    if is_new:
        program.lower(*arguments).compile()


def _program_for(function: Callable[..., Any], arguments: Any) -> tuple[Any, bool]:
    leaves, structure = jax.tree.flatten(arguments)
    kinds = ((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
    key = function, structure, tuple(kinds)
    make_room()
    with _lock:
        program = _programs.pop(key, None)
        if is_new := program is None:
            if len(_programs) >= _MOST_KEPT:
                _drop_oldest()
            # JAX keeps an executable for as long as the function that it was compiled from.
            program = jax.jit(lambda *arguments: function(*arguments))
        _programs[key] = program
    return program, is_new


def make_room() -> None:
    """Call this before any work that may compile, inside a transform too."""
    global _has_compiled, _most_share
    forks.require_runtime()
    if not _has_compiled:
        return
    with _lock:
        _has_compiled = False
        while (is_short := _share_of_maps_in_use() > _most_share) and _drop_oldest():
            pass
        if is_short:
            # The rest are JAX's own, such as derivatives outside `jit`. It compiles them anew.
            jax.clear_caches()
            gc.collect()
            # Maps that others hold would otherwise have every call compile.
            _most_share = max(_USUAL_SHARE, 1 - _USUAL_SHARE * (1 - _share_of_maps_in_use()))


def _drop_oldest() -> bool:
    oldest = list(_programs)[:-_ALWAYS_KEPT][:4]
    for key in oldest:
        del _programs[key]
    gc.collect()
    return bool(oldest)


def _share_of_maps_in_use() -> float:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:  # not Linux
        return 0


def _note_compilation(event: str, *_: Any, **__: Any) -> None:
    global _has_compiled
    _has_compiled |= event.endswith("backend_compile_duration")


jax.monitoring.register_event_duration_secs_listener(_note_compilation)
