"""The CUDA kernel on the CPU, through the emulator in the folder of that name."""

import contextlib
import ctypes
import fcntl
import functools
import os
import shutil

import jax
import pytest
from jax.interpreters import mlir

from tests.helpers import ROOT
from tests.kernel import builds
from unrolled_qp.engine.fused import primitive
from unrolled_qp.kkt.native import cuda, library

BUILT = "EMULATED_KERNEL"  # an environment variable that names another build
# The least optimisation with which GCC fuses multiplications and additions, as a GPU does.
FUSING = "-O1 -fexpensive-optimizations -march=native"


def build(folder, flags=FUSING, **settings):
    builds.require(shutil.which("g++"), "g++")
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:  # the workers share one build
        fcntl.flock(lock, fcntl.LOCK_EX)
        settings |= {"CMAKE_BUILD_TYPE": "Debug", "CMAKE_CXX_FLAGS_DEBUG": flags}
        source = ROOT / "tests" / "kernel" / "emulator"
        builds.configure(source, folder, XLA_INCLUDES=jax.ffi.include_dir(), **settings)
        builds.cmake("--build", folder)
    return str(folder / "libemulated.so")


@contextlib.contextmanager
def emulated(warp_size=1, threads_per_problem=1):
    """The package then takes the CPU for a GPU, whose warps have this size."""
    kernel = _kernel()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "runs_here", lambda: False)
        patch.setattr(cuda, "has_device", lambda: True)
        patch.setattr(cuda, "why_unavailable", lambda: None)
        patch.setattr(cuda, "loaded", lambda: kernel)
        with cuda.context(cuda.Choice(threads_per_problem, warp_size)):
            yield


@functools.cache
def _kernel():
    kernel = ctypes.CDLL(os.environ.get(BUILT) or build(ROOT / "build" / "emulator"))
    cuda.register(kernel, "cpu")

    def run(*operands, kernel, **rest):
        lowering = primitive._run_on_gpu if kernel.on_gpu else primitive._run
        return lowering(*operands, kernel=kernel, **rest)

    mlir.register_lowering(primitive._fused, mlir.lower_fun(run), platform="cpu")
    return kernel
