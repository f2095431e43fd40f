"""Builds the optional C++ kernel. Everything else is declared in pyproject.toml."""

import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

from numpy._core._multiarray_umath import __cpu_features__
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

KERNEL = Path("kernel")
JAXLIB = Path(find_spec("jaxlib").origin).parent

# GCC's -O2 would keep small loops and tests inside inner loops, and structs of vectors in memory.
INNER_LOOPS = ["-fpeel-loops", "-funswitch-loops", "--param=sra-max-scalarization-size-Ospeed=4096"]

# One build for each instruction set. The portable one says at run time which to load.
BUILDS = {"": []}
if sysconfig.get_platform().endswith("x86_64"):
    BUILDS["_avx2"] = ["-mavx2", "-mfma", "-mtune=skylake-avx512"]  # which copies whole vectors
    BUILDS["_avx512"] = [
        "-mavx512f",
        "-mavx512dq",
        "-mavx512vl",
        "-mfma",
        "-mtune=skylake-avx512",
        "-mprefer-vector-width=512",
    ]


def kernel(suffix, flags):
    return Extension(
        f"unrolled_qp.kkt.native._kernel{suffix}",
        sources=[str(source) for source in sorted(KERNEL.rglob("*.cc"))],
        depends=[str(header) for header in sorted(KERNEL.rglob("*.h"))],
        extra_compile_args=[
            "-std=c++17",
            "-O2",
            "-g0",
            "-ffp-contract=fast",
            "-fno-math-errno",
            "-fvisibility=hidden",  # so that no build runs another's inline functions
            *INNER_LOOPS,
            "-Wno-psabi",
            f"-isystem{JAXLIB / 'include'}",
            *flags,
        ],
        language="c++",
        py_limited_api=True,  # it is loaded by ctypes, and never calls Python
        optional=True,  # without a compiler the package runs in pure JAX
    )


class ParallelBuild(build_ext):
    """Compiles an extension's files on all cores."""

    def run(self):
        if self.editable_mode:  # which stays on this machine, and so needs only its best build
            best = "_avx512" if __cpu_features__.get("AVX512_SKX") else "_avx2"
            self.extensions = [e for e in self.extensions if e.name.endswith(("_kernel", best))]
        super().run()

    def build_extensions(self):
        compile_in_turn = self.compiler.compile

        def compile_at_once(sources, **options):
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                return list(pool.map(lambda file: compile_in_turn([file], **options)[0], sources))

        self.compiler.compile = compile_at_once
        super().build_extensions()


setup(
    ext_modules=[kernel(*build) for build in BUILDS.items()],
    cmdclass={"build_ext": ParallelBuild},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
