"""The kernel's own tests once more, on a build with the address and behaviour sanitisers."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from tests.helpers import ROOT, run_python

COMPILER = os.environ.get("CXX", "g++")


def runtime(library):
    path = subprocess.check_output([COMPILER, f"-print-file-name={library}"], text=True).strip()
    if sys.platform != "linux" or not Path(path).is_absolute():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{COMPILER} has no {library}")
    return path


@pytest.mark.slow
def test_the_kernel_is_clean_under_the_sanitisers(tmp_path, monkeypatch):
    # Python is not instrumented, so the runtimes must be loaded ahead of it.
    preloaded = f"{runtime('libasan.so')} {runtime('libstdc++.so')}"
    kernel = tmp_path / "kernel.so"
    # Vectors as wide as AVX-512's, so that their code is tested on any processor.
    flags = f"-std=c++17 -fPIC -w -DVECTOR_BYTES=64 -isystem{jax.ffi.include_dir()}".split()
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    sources = sorted((ROOT / "kernel").rglob("*.cc"))
    subprocess.run([COMPILER, *flags, *checks, "-shared", *sources, "-o", kernel], check=True)

    monkeypatch.setenv("LD_PRELOAD", preloaded)
    # Recording a stack for each of XLA's allocations would take most of the time.
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0:malloc_context_size=0")
    chosen = "(native and (numpy or float32 or pivot or batches)) or wrong_size or kernel_alone"
    out, _ = run_python(
        f"""
import importlib.machinery, importlib.util, sys, pytest
name = "unrolled_qp.kkt.native._kernel"
spec = importlib.machinery.ModuleSpec(name, None, origin={str(kernel)!r})
sys.modules[name] = importlib.util.module_from_spec(spec)
sys.modules[name + "_avx2"] = sys.modules[name + "_avx512"] = None
files = ["tests/kkt", "tests/kernel/test_fused.py"]
code = pytest.main([*files, "-qs", "-p", "no:cacheprovider", "-k", {chosen!r}])
print("loaded:", {str(kernel)!r} in open("/proc/self/maps").read())
sys.exit(code)
""",
        cwd=ROOT,
    )
    assert " passed" in out
    assert "loaded: True" in out
