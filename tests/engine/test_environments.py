"""What a fresh interpreter does: JAX's default flags, and an install without the kernel."""

import re

from tests.helpers import ROOT, run_python


def test_without_the_kernel_it_works_and_says_so_once():
    out, err = run_python("""
import sys, warnings
sys.modules["unrolled_qp.kkt.native._kernel"] = None
warnings.simplefilter("always", RuntimeWarning)
import jax, unrolled_qp as uq
jax.config.update("jax_enable_x64", True)
for name in ("random_qp", "svm"):
    solutions = uq.solve_batch(getattr(uq.families, name)(8), f"fast/{name}", fallback=False)
    print(set(solutions.status.tolist()))
""")
    assert out.split() == ["{1}", "{1}"]
    assert err.count("several times slower") == 1


def test_the_portable_build_solves_and_a_later_process_finds_its_program_cached(tmp_path):
    code = f"""
import sys
sys.modules["unrolled_qp.kkt.native._kernel_avx2"] = None
sys.modules["unrolled_qp.kkt.native._kernel_avx512"] = None
import jax, unrolled_qp as uq
from tests.helpers import errors, mixed_batch
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
batch, events = mixed_batch(5), []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
solutions = jax.jit(jax.vmap(lambda qp: uq.solve(qp, eps_rel=0)))(batch)
print(errors(batch, solutions).max() <= 1e-6, "cache_misses" in events, "cache_hits" in events)
"""
    first, second = (run_python(code)[0].split() for _ in range(2))
    assert (first[:2], second) == (["True", "True"], ["True", "False", "True"])


def test_with_x64_off_it_trains_solves_in_float32_and_warns_once():
    out, err = run_python("""
import warnings
warnings.simplefilter("always", UserWarning)
import jax, numpy as np, unrolled_qp as uq
batch = uq.families.double_integrator(16)
solutions = uq.solve_batch(batch, uq.train(batch, steps=50, progress=False))
for _ in range(2):
    qp = uq.QP(np.eye(2), np.ones(2))
print(jax.config.jax_enable_x64, qp.q.dtype, solutions.x.dtype, set(solutions.status.tolist()))
""")
    assert out.split() == ["False", "float32", "float32", "{1}"]
    assert err.count("Warning") == err.count('"jax_enable_x64"') == 1


def test_the_readme_example_runs(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    shorter = (
        "import functools, unrolled_qp as uq; uq.train = functools.partial(uq.train, steps=50)"
    )
    out, _ = run_python(f"{shorter}\n{code}\nprint(set(solutions.status.tolist()))", cwd=tmp_path)
    assert out.split()[-1] == "{1}"
