"""Telling whether a checkpoint belongs to a call of `train`, and going on from it."""

import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from unrolled_qp.learn import checkpoint as checkpoints
from unrolled_qp.learn import loss_names
from unrolled_qp.learn.data.dataset import Batch
from unrolled_qp.learn.training import behaviour, in_kernel, processes
from unrolled_qp.learn.training.loop import State
from unrolled_qp.learn.training.objectives import trained_part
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
# For the settings that are known by their `behaviour`.
_TOLERANCES = {"loss_values": 1e-6, "learning_rate": 1e-6, "optimizer": 1e-4}


def run_of(
    settings: dict[str, Any],
    eps_abs: float | None,
    seed: int,
    batches: list[Batch],
    start: Solver,
    is_solver_given: bool,
) -> dict[str, Any]:
    """All that decides the updates."""
    loss, rate, optimiser = settings["loss"], settings["learning_rate"], settings.get("optimizer")
    if callable(loss) and batches:
        values = behaviour.of_loss(loss, batches[0].problems, settings["depth"])
        settings = settings | {"loss_values": values}
    return settings | {
        "loss": loss_names.name_of(loss),
        "learning_rate": behaviour.of_schedule(rate) if callable(rate) else rate,
        "optimizer": optimiser and behaviour.of_optimiser(optimiser, trained_part(start)),
        "eps_abs": None if eps_abs is None else float(eps_abs),
        "seed": seed,
        "problems": checkpoints.fingerprint([batch.problems for batch in batches]),
        "penalty": fingerprint([batch.penalty for batch in batches]),
        "warm_start": fingerprint([batch.start for batch in batches]),
        "solver": [settings_of(start), checkpoints.fingerprint(start) if is_solver_given else None],
    }


def was_in_jax(path: Path | None) -> bool:
    """Whether there is a run to resume that did not train in the kernel. It then stays in JAX."""
    if path is None:
        return False
    saved = _saved_run(path) if processes.is_first() else None
    return bool(processes.of_first(np.array(bool(saved and saved.get("loss") != in_kernel.LOSS))))


def resumed(path: Path, run: dict[str, Any], first: State, steps: int) -> State | None:
    """Only the first process reads the file, so the machines need not share a disk."""
    if not processes.of_first(np.array(path.exists())):
        return None
    if not processes.is_first():
        return processes.of_first(first)
    saved, arrays = tensor_file.read(path, checkpoints.FORMAT)
    if "step" in arrays:  # or else it is a checkpoint of `tune`, which `restore` refuses
        run = run | _passing_as_saved(path, run, saved, steps, int(arrays["step"]))
    return processes.of_first(checkpoints.restore(path, run, first))


def fingerprint(optional: Any) -> str | None:
    return checkpoints.fingerprint(optional) if jax.tree.leaves(optional) else None


def _passing_as_saved(
    path: Path, run: dict[str, Any], saved: dict[str, Any], steps: int, done: int
) -> dict[str, Any]:
    """The saved settings that count as the same as the call's."""
    names = [n for n, t in _TOLERANCES.items() if behaviour.agree(run.get(n), saved.get(n), t)]
    if steps >= done:
        names.append("steps")
    # A longer run may need a longer schedule.
    if run["steps"] != saved["steps"] and steps > (saved["steps"] or done):
        names += [name for name in ("learning_rate", "optimizer") if run[name] and saved.get(name)]
    former = _FORMER_WEIGHTS.get(str(saved["solver"][1])[:16])
    if former and run["solver"][1] == checkpoints.fingerprint(resolve(former)):
        names.append("solver")
    if "loss_values" in run and "loss_values" not in saved and run["loss"] == saved.get("loss"):
        warnings.warn(
            f"{path} knows its loss only by the name {run['loss']!r}. It is resumed as if that "
            "function were the same.",
            stacklevel=4,
        )
    return {name: saved[name] for name in names}


def _saved_run(path: Path) -> dict[str, Any] | None:
    return tensor_file.read(path, checkpoints.FORMAT)[0] if path.exists() else None
