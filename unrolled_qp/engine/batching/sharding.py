"""Running a function of a batch on several devices, of one process or of many.

Under `jax.distributed` these calls are collective: every process must make them alike.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from unrolled_qp.engine.batching import programs
from unrolled_qp.problem.qp import on_host
from unrolled_qp.problem.tracing import is_remote, is_traced, is_tracing

BatchFunction = Callable[[Any, Any], Any]  # of a batch along the leading axis, and shared options

_AXIS = "problems"


def sharding_of(batch: Any) -> NamedSharding | None:
    """How the batch axis is spread over a mesh. A tracer shows only explicit axes."""
    for leaf in jax.tree.leaves(batch):
        sharding = getattr(jax.typeof(leaf) if is_traced(leaf) else leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and sharding.spec and sharding.spec[0] is not None:
            return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None


def call_sharded(function: BatchFunction, batch: Any, options: Any, sharding: NamedSharding) -> Any:
    """Each device takes its own share, and keeps its results."""
    if is_tracing((batch, options)):
        return jax.jit(_per_device(function, sharding))(batch, options)
    batch = jax.tree.map(lambda leaf: _placed(leaf, sharding), batch)
    return programs.call(_per_device(function, sharding), batch, to_host(options))


def spread(function: BatchFunction, batch: Any, options: Any) -> Any:
    """For a batch that every process has whole. They all get all the results."""
    if jax.device_count() == 1:
        return programs.call(function, batch, options)
    return _in_shares(lambda shares: call_sharded(function, shares, options, _everywhere()), batch)


def among_processes(function: Callable[[Any], Any], batch: Any) -> Any:
    """Likewise, for a function that takes a sharded batch, or spreads a local one by itself."""
    return function(batch) if jax.process_count() == 1 else _in_shares(function, batch)


def to_host(tree: Any) -> Any:
    """Whole NumPy arrays, gathered from other processes where need be."""
    tree = on_host(tree)
    remote = list(filter(is_remote, jax.tree.leaves(tree)))
    gathered = iter(_gather(remote[0].sharding.mesh)(remote) if remote else ())

    def fetched(leaf: Any) -> Any:
        whole = next(gathered) if is_remote(leaf) else leaf
        return np.asarray(whole) if isinstance(whole, jax.Array) else whole

    return jax.tree.map(fetched, tree)


def _in_shares(function: Callable[[Any], Any], batch: Any) -> Any:
    count = len(jax.tree.leaves(batch)[0])
    members = np.arange(count + -count % jax.device_count()) % count  # as many for each device
    shares = jax.tree.map(lambda leaf: _placed(np.asarray(leaf)[members], _everywhere()), batch)
    return jax.tree.map(lambda leaf: leaf[:count], to_host(function(shares)))


def _everywhere() -> NamedSharding:
    return NamedSharding(Mesh(np.array(jax.devices()), (_AXIS,)), PartitionSpec(_AXIS))


def _placed(leaf: Any, sharding: NamedSharding) -> jax.Array:
    if isinstance(leaf, jax.Array) and leaf.sharding.num_devices > 1:
        return jax.device_put(leaf, sharding)
    return jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__)


@functools.cache
def _per_device(function: BatchFunction, sharding: NamedSharding) -> BatchFunction:
    own, shared = sharding.spec, PartitionSpec()
    layout: Any = {"mesh": sharding.mesh, "in_specs": (own, shared), "out_specs": own}
    mapped = jax.shard_map(function, **layout, check_vma=False)
    if not sharding.mesh.are_all_axes_explicit:
        return mapped
    return lambda batch, options: mapped(jax.sharding.reshard(batch, sharding), options)


@functools.cache
def _gather(mesh: Mesh) -> Callable[[Any], Any]:
    return jax.jit(lambda arrays: arrays, out_shardings=NamedSharding(mesh, PartitionSpec()))
