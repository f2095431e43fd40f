"""Trains a solver for support vector machines, saves and reloads it, and solves unseen ones."""

import tempfile
import timeit
from pathlib import Path

import jax
import numpy as np

import unrolled_qp as uq


def report(label, solver, problems):
    solve = jax.jit(jax.vmap(lambda qp: uq.solve(qp, solver)))
    solutions = jax.block_until_ready(solve(problems))  # compiles
    seconds = min(timeit.repeat(lambda: jax.block_until_ready(solve(problems)), number=1, repeat=9))
    print(
        f"{label:16} {np.mean(solutions.status == uq.Status.SOLVED):.0%} solved to 1e-6, "
        f"{np.mean(solutions.iterations):4.1f} steps, "
        f"{seconds / len(problems) * 1e6:4.0f} us per QP",
        flush=True,
    )
    return seconds


jax.config.update("jax_enable_x64", True)
problems = uq.families.svm(count=512, seed=0)
unseen = uq.families.svm(count=256, seed=1)

report("interior-point", "interior-point", unseen)
before = report("default", "default", unseen)
solver = uq.train(problems)
with tempfile.TemporaryDirectory() as folder:
    uq.save_solver(Path(folder, "svm.safetensors"), solver)
    solver = uq.load_solver(Path(folder, "svm.safetensors"))
after = report("trained", solver, unseen)
print(f"The trained solver is {before / after:.1f} times as fast as default.")
