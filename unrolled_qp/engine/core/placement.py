"""Handing the kernel's NumPy results to JAX, on the device where a program would leave them."""

import functools
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

from unrolled_qp import forks

Tree = TypeVar("Tree")


def placed_like(results: Tree, inputs: list[Any]) -> Tree:
    """Beside any input that is committed to a device, and else on the default one.

    They stay in NumPy after a fork, where JAX would hang on copying them.
    """
    leaves, structure = jax.tree.flatten(results)
    if forks.has_lost_runtime() or not any(isinstance(leaf, np.ndarray) for leaf in leaves):
        return results
    for leaf in inputs:
        if isinstance(leaf, jax.Array) and leaf.committed:
            return jax.device_put(results, _whole_on(leaf.sharding))
    if jax.default_device.value is not None or not _has_shortcut():
        return jax.device_put(results)
    return jax.tree.unflatten(structure, map(_on_first_device, leaves))


def _whole_on(sharding: Any) -> Any:
    is_named = isinstance(sharding, jax.NamedSharding)
    return jax.NamedSharding(sharding.mesh, jax.P()) if is_named else sharding


def _on_first_device(array: np.ndarray) -> jax.Array:
    """`jax.device_put` ends in this call, but takes ten times as long: more than a small solve."""
    put, sharding, devices = _shortcut()
    return put(_type_of(array.shape, array.dtype), sharding, [array], devices, committed=False)


_type_of = functools.lru_cache(maxsize=256)(jax.core.ShapedArray)


@functools.cache
def _shortcut() -> tuple[Any, Any, list[Any]]:
    from jaxlib.xla_client import batched_device_put

    device = jax.local_devices()[0]
    return batched_device_put, SingleDeviceSharding(device), [device]


@functools.cache
def _has_shortcut() -> bool:
    """It is private to JAX, so another version may lack it."""
    try:
        return bool(np.array_equal(_on_first_device(np.ones(1, np.float32)), [1]))
    except (ImportError, AttributeError, TypeError):
        return False
