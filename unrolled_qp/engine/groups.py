"""Running a batch as small groups, each with a loop of its own.

A group fills one SIMD vector of the kernel. Its data stays in cache, a slow problem delays only
its neighbours, and working memory does not grow with the batch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

GROUP_SIZE = 8


def in_groups(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """`function(data, options)`, which `vmap` then runs group by group.

    Every array of `data` is given to each member of a group, even if the batch shares it, so the
    kernel never has to copy it inside a loop. Shared `options` stay shared.
    """
    single = custom_vmap(function)

    @single.def_vmap
    def rule(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        result = _over_batch(function, size, tuple(is_batched))(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return single


def _over_batch(function: Callable[..., Any], size: int, is_batched: Any) -> Callable[..., Any]:
    @custom_vmap
    def batch(*arguments: Any) -> Any:
        width = size if size < 2 else GROUP_SIZE
        groups = -(-size // max(width, 1))

        def run(first: jax.Array) -> Any:
            members = jnp.minimum(first + jnp.arange(width), size - 1)  # padding repeats the last
            data, options = jax.tree.map(
                lambda batched, leaf: leaf[members] if batched else leaf, is_batched, arguments
            )
            data = jax.tree.map(lambda has, leaf: _with_axis(leaf, has, width), is_batched[0], data)
            axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched[1])
            return jax.vmap(function, in_axes=(0, axes))(data, options)

        results = lax.map(run, jnp.arange(groups) * width)
        return jax.tree.map(lambda r: r.reshape(groups * width, *r.shape[2:])[:size], results)

    @batch.def_vmap
    def merge_axes(outer: int, is_outer: Any, *arguments: Any) -> tuple[Any, Any]:
        def flatten(has_outer: bool, has_inner: bool, leaf: jax.Array) -> jax.Array:
            if not (has_outer or has_inner):
                return leaf
            leaf = _with_axis(_with_axis(leaf, has_outer, outer), has_inner, size, axis=1)
            return leaf.reshape(outer * size, *leaf.shape[2:])

        either = jax.tree.map(bool.__or__, tuple(is_outer), is_batched)
        flat = jax.tree.map(flatten, tuple(is_outer), is_batched, arguments)
        results = _over_batch(function, outer * size, either)(*flat)
        results = jax.tree.map(lambda r: r.reshape(outer, size, *r.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return batch


def _with_axis(array: jax.Array, has_it: bool, size: int, axis: int = 0) -> jax.Array:
    return array if has_it else jnp.repeat(jnp.expand_dims(array, axis), size, axis=axis)
