"""Whether the host can read an array, or it is traced or lies on other devices."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from unrolled_qp import forks

_any_work = jax.jit(lambda: jnp.zeros((), bool))
with jax.core.eval_context():
    _NO_TRANSFORM = get_opaque_trace_state()


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing(tree: Any) -> bool:
    """Whether work on `tree` would be traced. Inside `jit`, even work on constants is."""
    is_in_transform = get_opaque_trace_state() != _NO_TRANSFORM
    if is_in_transform:
        forks.require_runtime()
    return (is_in_transform and is_traced(_any_work())) or is_traced(tree)


def is_sharded(array: Any) -> bool:
    return isinstance(array, jax.Array) and not is_traced(array) and array.sharding.num_devices > 1


def is_remote(array: Any) -> bool:
    """Whether other processes hold some of it."""
    return is_sharded(array) and not array.is_fully_addressable
