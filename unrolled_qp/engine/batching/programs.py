"""Compiled programs for calls outside `jit`, of which only so many can be kept.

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

_ALWAYS_KEPT, _MOST_KEPT = 4, 64

_programs: dict[Any, Any] = {}  # the least recently used comes first
_lock = threading.Lock()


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
    with _lock:
        program = _programs.pop(key, None)
        if is_new := program is None:
            _make_room()
            # JAX keeps an executable for as long as the function that it was compiled from.
            program = jax.jit(lambda *arguments: function(*arguments))
        _programs[key] = program
    return program, is_new


def _make_room() -> None:
    while len(_programs) >= _MOST_KEPT or (
        len(_programs) > _ALWAYS_KEPT and _share_of_maps_in_use() > 0.75
    ):
        for key in list(_programs)[:-_ALWAYS_KEPT][:4]:
            del _programs[key]
        gc.collect()


def _share_of_maps_in_use() -> float:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:  # not Linux
        return 0
