"""Finding the compiled kernel and registering it with XLA."""

import ctypes
import functools
import importlib.util
import warnings

import jax

_MODULE = "unrolled_qp.kkt.native._kernel"
_HANDLERS = ("multiply", "largest_terms", "outer", "decompose", "substitute")


def target(handler: str) -> str:
    return f"unrolled_qp_{handler}"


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
