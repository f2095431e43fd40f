"""Trains, saves, solves and exports with the installed package.

The arguments are "kernel" or "pure JAX", and the path of CMake.
"""

import importlib.resources
import json
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import unrolled_qp as uq

jax.config.update("jax_enable_x64", True)
package, has_kernel = importlib.resources.files(uq), sys.argv[1] == "kernel"
assert Path(uq.__file__).is_relative_to(sys.prefix)
assert all(package.joinpath(name).is_file() for name in ("py.typed", "__init__.pyi"))

command = Path(sys.executable).with_name("unrolled-qp")
facts = json.loads(subprocess.check_output([command, "info", "--json"]))
assert (facts["kernel"] == "in use") == has_kernel, facts["kernel"]
assert {"default", "deep-flexqp/svm"} <= set(facts["solvers"])

# The nearest point of a box is known without a solver.
rng = np.random.default_rng(0)
seen, unseen = (uq.QP(np.eye(6), rng.normal(size=(32, 6)), lb=0, ub=1) for _ in range(2))
uq.save_solver("mine.safetensors", uq.train(seen, steps=50, progress=False))
solve = jax.jit(jax.vmap(lambda qp: uq.solve(qp, "mine.safetensors", eps_abs=1e-9)))
assert ("@unrolled_qp_" in solve.lower(unseen).as_text()) == has_kernel
solutions = solve(unseen)
assert np.all(solutions.status == uq.Status.SOLVED)
np.testing.assert_allclose(solutions.x, np.clip(-unseen.q, 0, 1), atol=1e-6)

q = np.asarray(unseen.q[0])
result = uq.Workspace(unseen[1], "mine.safetensors", eps_abs=1e-9).solve(q=q)
np.testing.assert_allclose(result.x, np.clip(-q, 0, 1), atol=1e-6)

np.savez("box.npz", P=np.eye(6), q=q, lb=0, ub=1)
with tempfile.TemporaryDirectory() as project:
    export = command, "export", "box.npz", "-s", "mine.safetensors", "-o", project
    done = subprocess.run(export, capture_output=True, text=True)
    assert (done.returncode == 0) if has_kernel else ("needs the kernel" in done.stderr), (
        done.stderr
    )
    if has_kernel:
        for arguments in (["-B", "build"], ["--build", "build"]):
            subprocess.check_output([sys.argv[2], *arguments], cwd=project)
        lines = subprocess.check_output(f"{project}/build/example", text=True).splitlines()
        assert lines[0] == "status SOLVED"
        np.testing.assert_allclose(float(lines[1].split()[1]), result.objective, atol=1e-6)
print(f"ok on Python {platform.python_version()} with jax {jax.__version__}, in {sys.argv[1]}")
