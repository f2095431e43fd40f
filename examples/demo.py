"""Trains a solver for portfolio problems, saves and reloads it, and solves unseen problems."""

import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import unrolled_qp as uq


def report(label, solver, problems):
    solve = jax.jit(jax.vmap(lambda qp: uq.solve(qp, solver, fallback=False)))
    path = "C++ kernel" if "@unrolled_qp_" in solve.lower(problems).as_text() else "pure JAX"
    jax.block_until_ready(solve(problems))  # compiles
    start = time.perf_counter()
    solutions = jax.block_until_ready(solve(problems))
    microseconds = (time.perf_counter() - start) / len(problems) * 1e6
    print(
        f"{label}: {np.mean(solutions.status == uq.Status.SOLVED):.0%} solved to 1e-6, "
        f"median {np.median(solutions.iterations):g} steps, {microseconds:.0f} us per QP ({path})",
        flush=True,
    )


jax.config.update("jax_enable_x64", True)
problems = uq.families.portfolio(count=512, seed=0)
unseen = uq.families.portfolio(count=256, seed=1)

untrained = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast(seed=0))
report("Untrained", untrained, unseen)
report("The default solver, from which training starts", "default", unseen)
solver = uq.train(problems, seed=0)
with tempfile.TemporaryDirectory() as folder:
    uq.save_solver(Path(folder, "portfolio.safetensors"), solver)
    solver = uq.load_solver(Path(folder, "portfolio.safetensors"))
report("After training, saving and reloading", solver, unseen)
