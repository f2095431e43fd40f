"""Whether the CUDA kernel is asked for, and loading it. It is off unless it is asked for."""

import ctypes
import functools
import os
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax

from unrolled_qp import definitions
from unrolled_qp.kkt.native import library

VARIABLE = "UNROLLED_QP_GPU_KERNEL"
_MODULE = "unrolled_qp.kkt.native._kernel_cuda"


class Choice(NamedTuple):
    threads_per_problem: int | None = None  # None leaves it to each launch
    warp_size: int = 32


# Part of the key of JAX's caches. Like its other settings, it is local to a thread.
context = jax.make_user_context(None)


def chosen(threads_per_problem: int | None = None) -> AbstractContextManager[Any]:
    """Asks for the kernel as the environment variable does, and can tune its launches."""
    if threads_per_problem not in (None, 1, 2, 4, 8, 16, 32):
        raise ValueError(f"threads_per_problem is {threads_per_problem}. Give a divisor of 32.")
    return context(Choice(threads_per_problem))


def is_asked_for() -> bool:
    return context.value is not None or _is_named()


def choice_here() -> Choice | None:
    """None unless JAX computes on a GPU and the kernel is asked for. A missing one raises."""
    if not is_asked_for() or not has_device():
        return None
    if reason := why_unavailable():
        raise RuntimeError(f"{VARIABLE} is cuda, but {reason}")
    return context.value or Choice()


def has_device() -> bool:
    return jax.default_backend() == "gpu" and "cuda" in jax.devices()[0].client.platform_version


def target(handler: str) -> str:
    return library.target(f"cuda_{handler}")


@functools.cache
def why_unavailable() -> str | None:
    """Loads the kernel on the first call. None if that worked."""
    if reason := library.why_unavailable():  # that one makes the tables
        return reason
    if library.path_of(_MODULE) is None:
        return (
            "the CUDA kernel was not built. Put the nvcc of CUDA 12 or later on the path, then "
            "install this package again."
        )
    try:
        register(loaded(), "CUDA")
    except (OSError, AttributeError, jax.errors.JaxRuntimeError) as error:
        return f"the CUDA kernel does not load ({error}). Install this package again."
    return None


@functools.cache
def loaded() -> ctypes.CDLL:
    return ctypes.CDLL(library.path_of(_MODULE))


def register(kernel: ctypes.CDLL, platform: str) -> None:
    if library.answer(kernel, "digest") != definitions.digest():
        raise OSError("it was built from other definitions than this package has")
    for name in (target(call.handler) for call in definitions.operands.CALLS):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(kernel[name]), platform=platform)


@functools.cache
def _is_named() -> bool:
    name = os.environ.get(VARIABLE) or "jax"
    if name not in ("cuda", "jax"):
        raise ValueError(f"{VARIABLE} is {name!r}. Give cuda or jax, or leave it unset.")
    return name == "cuda"
