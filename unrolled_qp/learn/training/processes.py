"""Keeping the processes of `jax.distributed` in step. With one process, nothing is sent."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from unrolled_qp.solvers import tensor_file

Tree = TypeVar("Tree")


def is_first() -> bool:
    return jax.process_index() == 0


def of_first(tree: Tree) -> Tree:
    """The first process's arrays. The others give arrays of the same shapes."""
    if jax.process_count() == 1:
        return tree
    return jax.tree.map(lambda each: np.asarray(each[0]), process_allgather(tree))


def in_any(flag: bool) -> bool:
    return flag if jax.process_count() == 1 else bool(process_allgather(np.array(flag)).any())


def require_alike(run: dict[str, Any]) -> None:
    if jax.process_count() == 1:
        return
    digests = [tensor_file.checksum(value, {}).encode() for value in run.values()]
    each = process_allgather(np.array([list(digest) for digest in digests], np.uint8))
    if names := [name for index, name in enumerate(run) if np.ptp(each[:, index], axis=0).any()]:
        raise ValueError(
            f"The processes differ in {', '.join(names)}. Make the same call in each. If they "
            "hold different problems, join those with jax.make_array_from_process_local_data."
        )
