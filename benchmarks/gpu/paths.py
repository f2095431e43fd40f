"""The three ways in which a solve can run, and how a process is made to take one of them."""

import contextlib
import os
from typing import NamedTuple

import jax

from benchmarks.gpu.machine import BUILD
from unrolled_qp.kkt.native import library

CPU, JAX, CUDA = "CPU kernel", "pure JAX", "CUDA kernel"
QPAX = "qpax"

_CACHE = str(BUILD / "programs")  # so that a second run has less to compile


class Settings(NamedTuple):
    is_rehearsal: bool = False  # then the CPU kernel stands in for the CUDA kernel
    distinct: int = 1024  # problems of a family, which a larger batch repeats
    batch: int = 4096
    control_batch: int = 65_536
    checked: int = 256  # the answers of a batch that get the check in NumPy
    updates: int | None = None  # of a training run, if not its own short length
    patience: int = 1  # multiplies the time that a job may take


REHEARSAL = Settings(True, distinct=48, batch=64, control_batch=96, checked=48, patience=5)


def environment(path, settings):
    is_on_gpu = path != CPU and not settings.is_rehearsal
    # Autotuning would time its candidates while other jobs run, in gigabytes of scratch memory.
    flags = f"--xla_gpu_autotune_level=0 {os.environ.get('XLA_FLAGS', '')}"
    return {
        "JAX_PLATFORMS": "cuda,cpu" if is_on_gpu else "cpu",  # a callback needs the CPU
        "JAX_ENABLE_X64": "1",
        "JAX_COMPILATION_CACHE_DIR": os.environ.get("JAX_COMPILATION_CACHE_DIR", _CACHE),
        "XLA_FLAGS": flags,
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # or the first job takes most of the memory
        "OPENBLAS_NUM_THREADS": "1",
        "UNROLLED_QP_GPU_KERNEL": "",
    } | ({"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"} if settings.is_rehearsal else {})


def patience(path, settings):
    """The CUDA kernel has little to compile and is quick, so a hang shows sooner."""
    return tuple(settings.patience * s for s in ((90, 20) if path == CUDA else (240, 45)))


def why_no_cuda_kernel():
    from unrolled_qp.kkt.native import cuda

    return cuda.why_unavailable()


def taken(path, settings, threads=None):
    """A context. A process must keep to one path."""
    if path == CPU and (reason := library.why_unavailable()):
        raise RuntimeError(reason)
    if path == JAX and settings.is_rehearsal:
        library.runs_here = lambda: False
    if path == CUDA and not settings.is_rehearsal:
        from unrolled_qp.kkt.native import cuda

        return cuda.chosen(threads_per_problem=threads)
    return contextlib.nullcontext()


def compiled(function, arguments, path, settings, has_gradient=False):
    """Raises if the program is not on that path. The arguments stay on the host."""
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)
    lowered = jax.jit(function).lower(*shapes)
    text = lowered.as_text()
    if path == JAX and "@unrolled_qp_" in text:
        raise RuntimeError("The program calls a kernel, and should be pure JAX.")
    if path == CUDA:
        prefix = "@unrolled_qp_" if settings.is_rehearsal else "@unrolled_qp_cuda_"
        for name in ("solve", "vjp")[: 1 + has_gradient]:
            if prefix + name not in text:
                raise RuntimeError(f"The program does not call {prefix[1:]}{name}.")
    return lowered.compile()
