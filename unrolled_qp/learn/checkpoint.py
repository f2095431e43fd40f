"""The file from which a training run or a search resumes."""

from pathlib import Path
from typing import Any, TypeVar

import jax

from unrolled_qp.solvers import tensor_file

FORMAT = tensor_file.Format("checkpoint", version=1)
_IF_ABSENT = {
    "loss": "log-error",
    "eps_abs": None,
    "penalty": None,
    "warm_start": None,
    "dtype": "float64",
}

State = TypeVar("State")


def fingerprint(tree: Any) -> str:
    return tensor_file.checksum(None, tensor_file.named_arrays(tree))


def save(path: Path, run: dict[str, Any], state: Any) -> None:
    tensor_file.write(path, FORMAT, run, tensor_file.named_arrays(state))


def restore(path: Path, run: dict[str, Any], template: State) -> State:
    """The saved state, provided that it comes from the run that `run` describes."""
    saved, arrays = tensor_file.read(path, FORMAT)
    saved = {name: value for name, value in _IF_ABSENT.items() if name in run} | saved
    if changed := [name for name, value in saved.items() if run.get(name) != value]:
        raise ValueError(
            f"{path} is the checkpoint of a run with other {', '.join(changed)}. Repeat that run's "
            "arguments to resume it, or give another path to start afresh."
        )
    return tensor_file.filled(jax.eval_shape(lambda: template), arrays, path)
