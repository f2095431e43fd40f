"""Finding the compiled kernel and registering it with XLA."""

import ctypes
import functools
import importlib.util
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_MODULE = "unrolled_qp.kkt.native._kernel"
_HANDLERS = ("multiply", "largest_terms", "outer", "decompose", "substitute")


def target(handler: str) -> str:
    return f"unrolled_qp_{handler}"


def call(handler: str, results: Sequence[Any], *operands: Any, **attributes: Any) -> list[Array]:
    """Calls a handler for results of the given shapes and types.

    XLA can lose the handler of a call with an empty array, so a scalar stands in for each.
    """
    if not any(result.size for result in results):
        return [jnp.zeros(result.shape, result.dtype) for result in results]
    types = [result if result.size else result.update(shape=()) for result in results]
    arrays = [operand if operand.size else np.zeros((), operand.dtype) for operand in operands]
    made = jax.ffi.ffi_call(target(handler), types)(*arrays, **attributes)
    pairs = zip(made, results, strict=True)
    return [array if kind.size else jnp.zeros(kind.shape, kind.dtype) for array, kind in pairs]


def is_available() -> bool:
    return why_unavailable() is None


@functools.cache
def why_unavailable() -> str | None:
    """Loads the kernel on the first call. None if that worked."""
    spec = importlib.util.find_spec(_MODULE)
    if spec is None:
        return "the C++ kernel was not built. Install a C++17 compiler, then this package again."
    try:
        kernel = ctypes.CDLL(spec.origin)
        for name in map(target, _HANDLERS):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(kernel[name]), platform="cpu")
    except (OSError, AttributeError, jax.errors.JaxRuntimeError) as error:
        return f"the C++ kernel does not load ({error}). Install this package again."
    return None


@functools.cache
def warn_once() -> None:
    message = f"unrolled_qp runs in pure JAX, which is several times slower: {why_unavailable()}"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
