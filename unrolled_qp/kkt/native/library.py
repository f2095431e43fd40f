"""Finding the compiled kernel and registering it with XLA."""

import ctypes
import functools
import importlib.util
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax

from unrolled_qp import definitions

_MODULE = "unrolled_qp.kkt.native._kernel"
_OPERATIONS = ("multiply", "largest_terms", "outer", "decompose", "substitute")
_CALLS = (*definitions.operands.CALLS, definitions.operands.SQP)
_HANDLERS = (*_OPERATIONS, "clock", *(call.handler for call in _CALLS))
# The builds that each kind of processor can run besides the portable one, the best first.
_BUILDS = {"avx512": ("avx512", "avx2"), "avx2": ("avx2",), "portable": ()}


def target(handler: str) -> str:
    return f"unrolled_qp_{handler}"


def call(handler: str, results: Sequence[Any], *operands: Any, **attributes: Any) -> Sequence[Any]:
    """`results` give the shapes and types."""
    types = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    return jax.ffi.ffi_call(target(handler), types)(*operands, **attributes)


def is_available() -> bool:
    return why_unavailable() is None


def runs_here() -> bool:
    """Whether JAX computes on the CPU, and has the kernel for that. A missing one warns."""
    if jax.default_backend() != "cpu":
        return False
    if not is_available():
        _warn_once()
    return is_available()


@functools.cache
def why_unavailable() -> str | None:
    """Loads the kernel on the first call. None if that worked."""
    portable = path_of(_MODULE)
    if portable is None:
        return (
            "the C++ kernel was not built. Install a C++17 compiler and Python's headers, then "
            "this package again."
        )
    try:
        kernel = _best_build(ctypes.CDLL(portable))
        if answer(kernel, "digest") != definitions.digest():
            return (
                "the C++ kernel was built from other definitions than this package has. Run "
                "`make headers`, then install this package again."
            )
        for name in map(target, _HANDLERS):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(kernel[name]), platform="cpu")
        binding()
    except (OSError, ImportError, AttributeError, jax.errors.JaxRuntimeError) as error:
        return f"the C++ kernel does not load ({error}). Install this package again."
    return None


@functools.cache
def binding() -> ModuleType:
    """The kernel as a Python module, if it `is_available`. Neither call starts JAX's runtime."""
    path = _best_build(ctypes.CDLL(path_of(_MODULE)))._name
    spec = importlib.util.spec_from_file_location(_MODULE, path)
    assert spec is not None
    return importlib.util.module_from_spec(spec)


def path_of(module: str) -> str | None:
    spec = importlib.util.find_spec(module)
    return None if spec is None else spec.origin


def _best_build(portable: ctypes.CDLL) -> ctypes.CDLL:
    paths = (path_of(f"{_MODULE}_{name}") for name in _BUILDS[answer(portable, "instruction_set")])
    return next(map(ctypes.CDLL, filter(None, paths)), portable)


def answer(kernel: ctypes.CDLL, question: str) -> str:
    function = kernel[target(question)]
    function.restype = ctypes.c_char_p
    return function().decode()


@functools.cache
def _warn_once() -> None:
    message = f"unrolled_qp runs in pure JAX, which is several times slower: {why_unavailable()}"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
