"""Telling whether a checkpoint belongs to a call of `train`, and going on from it."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from unrolled_qp.learn import checkpoint as checkpoints
from unrolled_qp.learn import loss_names
from unrolled_qp.learn.data.dataset import Batch
from unrolled_qp.learn.training import in_kernel, processes
from unrolled_qp.learn.training.loop import State
from unrolled_qp.solvers import tensor_file
from unrolled_qp.solvers.catalogue import resolve
from unrolled_qp.solvers.solver import Solver
from unrolled_qp.solvers.storage import settings_of

# A run that began at a built-in solver resumes after that has been trained anew. These start the
# fingerprints of the weights that such solvers have had in a release.
_FORMER_WEIGHTS = {
    "e1a062c66a8463c5": "default",
    "962a43975674ba69": "fast/double_integrator",
    "f9d7a7026ff7891a": "fast/huber",
    "ee4ef032481317b3": "fast/lasso",
    "db7e5c18467ab3c4": "fast/linear_ocp",
    "02eb187c8b9577f2": "fast/oscillating_masses",
    "9687d36eb2233533": "fast/portfolio",
    "76ae38d819a42581": "fast/random_qp",
    "fdddc7992d105a36": "fast/random_qp_eq",
    "3c7f0a748b2a09a1": "fast/svm",
    "4c9458046642238a": "fast/vehicle",
    "554ed2cb839aa437": "fast/quadrotor",
    "959e1aae50d44d2a": "fast/safety_filter",
    "4f1eea3ce8c46abf": "fast/large_svm",
    "b7c7463dc355a9d7": "fast/large_portfolio",
}


def run_of(
    settings: dict[str, Any],
    eps_abs: float | None,
    seed: int,
    batches: list[Batch],
    start: Solver,
    is_solver_given: bool,
) -> dict[str, Any]:
    """All that decides the weights."""
    return settings | {
        "loss": loss_names.name_of(settings["loss"]),
        "eps_abs": None if eps_abs is None else float(eps_abs),
        "seed": seed,
        "problems": checkpoints.fingerprint([batch.problems for batch in batches]),
        "penalty": _fingerprint([batch.penalty for batch in batches]),
        "warm_start": _fingerprint([batch.start for batch in batches]),
        "solver": [settings_of(start), checkpoints.fingerprint(start) if is_solver_given else None],
    }


def was_in_jax(path: Path | None) -> bool:
    """Whether there is a run to resume that did not train in the kernel. It then stays in JAX."""
    if path is None:
        return False
    saved = _saved_run(path) if processes.is_first() else None
    return bool(processes.of_first(np.array(bool(saved and saved.get("loss") != in_kernel.LOSS))))


def resumed(path: Path, run: dict[str, Any], first: State) -> State:
    """Only the first process reads the file, so the machines need not share a disk."""
    if not processes.of_first(np.array(path.exists())):
        return first
    if not processes.is_first():
        return processes.of_first(first)
    former = (_saved_run(path) or {}).get("solver") or [None, None]
    name = _FORMER_WEIGHTS.get(str(former[1])[:16])
    if name and run["solver"][1] == checkpoints.fingerprint(resolve(name)):
        run = run | {"solver": former}
    return processes.of_first(checkpoints.restore(path, run, first))


def _saved_run(path: Path) -> dict[str, Any] | None:
    return tensor_file.read(path, checkpoints.FORMAT)[0] if path.exists() else None


def _fingerprint(optional: list[Any]) -> str | None:
    return checkpoints.fingerprint(optional) if jax.tree.leaves(optional) else None
