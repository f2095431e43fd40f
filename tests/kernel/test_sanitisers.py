"""The kernel's own tests once more, on a build with the address and behaviour sanitisers."""

import subprocess
import sys
from pathlib import Path

from tests.helpers import ROOT, run_python
from tests.kernel import emulation
from tests.kernel.builds import build, require


def runtime(library):
    path = subprocess.check_output(["g++", f"-print-file-name={library}"], text=True).strip()
    require(sys.platform == "linux" and Path(path).is_absolute(), library)
    return path


def test_the_kernel_is_clean_under_the_sanitisers(tmp_path, monkeypatch):
    settings = {
        "UNROLLED_QP_SANITISE": "ON",
        "UNROLLED_QP_INSTRUCTION_SETS": "portable",
        "UNROLLED_QP_CUDA": "OFF",
        "CMAKE_CXX_FLAGS": "-DVECTOR_BYTES=64",  # tests AVX-512's width on any processor
        "Python_EXECUTABLE": sys.executable,
    }
    build(ROOT / "kernel", tmp_path, "g++", **settings)
    kernel = str(tmp_path / "_kernel.so")
    emulated = emulation.build(tmp_path / "emulator", flags="", UNROLLED_QP_SANITISE="ON")
    monkeypatch.setenv(emulation.BUILT, emulated)

    # Python is not instrumented, so the runtimes must be loaded ahead of it.
    monkeypatch.setenv("LD_PRELOAD", f"{runtime('libasan.so')} {runtime('libstdc++.so')}")
    # Recording a stack for each of XLA's allocations would take most of the time.
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0:malloc_context_size=0")
    chosen = "(native and (numpy or float32 or pivot or batches)) or wrong_size or kernel_alone"
    chosen += " or soft_rows_become or may_drift or vectors_that_jump"
    chosen += " or (warps_alone and 1of1)"
    chosen += " or shared_factor_gives or scipys_solution or (jaxs_value and smooth)"
    out, _ = run_python(
        f"""
import importlib.machinery, importlib.util, sys, pytest
name = "unrolled_qp.kkt.native._kernel"
spec = importlib.machinery.ModuleSpec(name, None, origin={kernel!r})
sys.modules[name] = importlib.util.module_from_spec(spec)
sys.modules[name + "_avx2"] = sys.modules[name + "_avx512"] = None
files = ["tests/kkt", "tests/kernel/test_fused.py", "tests/engine/workspace/test_active_set.py"]
files += ["tests/kernel/test_cuda.py", "tests/engine/test_shared_batches.py"]
files += ["tests/nonlinear/test_control.py", "tests/nonlinear/test_tapes.py"]
code = pytest.main([*files, "-qs", "-p", "no:cacheprovider", "-k", {chosen!r}])
print("loaded:", all(x in open("/proc/self/maps").read() for x in {(kernel, emulated)!r}))
sys.exit(code)
""",
        cwd=ROOT,
    )
    assert " passed" in out
    assert "loaded: True" in out
