"""The file from which a training run or a search resumes."""

from pathlib import Path
from typing import Any, TypeVar

import jax

from unrolled_qp.solvers import storage, tensor_file
from unrolled_qp.solvers.solver import Solver

FORMAT = storage.CHECKPOINT
_IF_ABSENT = {
    "loss": "log-error",
    "eps_abs": None,
    "penalty": None,
    "warm_start": None,
    "dtype": "float64",
    "optimizer": None,
    "validation": None,
    "select": "steps",
}

State = TypeVar("State")


def fingerprint(tree: Any) -> str:
    return tensor_file.checksum(None, tensor_file.named_arrays(tree))


def save(path: Path, run: dict[str, Any], state: Any, best: Solver | None = None) -> None:
    """`best` is what `load_solver` will give."""
    arrays = tensor_file.named_arrays(_without_keys(state))
    if best is not None:
        settings, own = storage.stored(best)
        run = run | {storage.BEST: settings}
        arrays |= {f"{storage.BEST}.{name}": array for name, array in own.items()}
    tensor_file.write(path, FORMAT, run, arrays)


def restore(path: Path, run: dict[str, Any], template: State) -> State:
    """The saved state, provided that it comes from the run that `run` describes."""
    saved, arrays = tensor_file.read(path, FORMAT)
    saved.pop(storage.BEST, None)
    saved = {name: value for name, value in _IF_ABSENT.items() if name in run} | saved
    if changed := [name for name, value in saved.items() if run.get(name) != value]:
        names = dict.fromkeys(name.removesuffix("_values") for name in changed)
        raise ValueError(
            f"{path} is the checkpoint of a run with other {', '.join(names)}. Repeat that run's "
            "arguments to resume it, or give another path to start afresh."
        )
    arrays = {name: a for name, a in arrays.items() if not name.startswith(f"{storage.BEST}.")}
    shapes = jax.eval_shape(lambda: _without_keys(template))
    if run.get("optimizer") and tensor_file.named_arrays(shapes).keys() != arrays.keys():
        raise ValueError(f"{path} is the checkpoint of a run with another kind of optimizer.")
    state = tensor_file.filled(shapes, arrays, path)

    def as_in(like: Any, array: Any) -> Any:
        if not _is_key(like):
            return array
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(like))

    return jax.tree.map(as_in, template, state)


def _without_keys(tree: Any) -> Any:
    """An optimiser may hold a random key, of which a file can hold the bits."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, tree)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
