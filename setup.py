"""Builds the optional C++ kernel. Everything else is declared in pyproject.toml."""

from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup

NATIVE = Path("unrolled_qp/kkt/native")
JAXLIB = Path(find_spec("jaxlib").origin).parent

kernel = Extension(
    "unrolled_qp.kkt.native._kernel",
    sources=[str(NATIVE / "kernel.cc")],
    depends=[str(header) for header in sorted(NATIVE.glob("*.h"))],
    extra_compile_args=[
        "-std=c++17",
        "-O2",
        "-g0",
        "-ffp-contract=fast",
        "-fno-strict-aliasing",
        "-Wno-psabi",
        f"-isystem{JAXLIB / 'include'}",
    ],
    language="c++",
    optional=True,  # without a compiler the package runs in pure JAX
)

setup(ext_modules=[kernel])
