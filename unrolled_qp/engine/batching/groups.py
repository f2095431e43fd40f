"""Running a batch as small groups, each with a loop of its own.

This is for steps in JAX; the fused kernel forms its own groups. A group fills one SIMD vector of
the kernel. Its data stays in cache, a slow problem delays only its neighbours, and working memory
does not grow with the batch. A large problem is a group by itself, and on an accelerator the whole
batch is one.

This is a primitive, because reverse mode cannot pass through `custom_vmap`. Each `vmap` adds a
leading axis to all its operands, of length one where they are shared. Its derivatives run in groups
too, and compute again what they need rather than store it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from unrolled_qp.engine.core.backends import is_large
from unrolled_qp.problem.qp import QP

GROUP_SIZE = 8

_grouped = Primitive("unrolled_qp_in_groups")
_grouped.multiple_results = True


def in_groups(
    function: Callable[[Any, Any], Any],
    data: Any,
    options: Any,
    transpose: Callable[[Any, Any], Any] | None = None,
) -> Any:
    """`function(data, options)`, which `vmap` then runs group by group.

    Every array of `data` is given to each member of a group, even if the batch shares it, so the
    kernel never has to copy it inside a loop. Shared `options` stay shared.

    For a function that is linear in some of `data`, `transpose(data, cotangent)` may give a faster
    way to the gradient, shaped like `data`. Higher derivatives still come from `function`.
    """
    parts = jax.tree.leaves(data, is_leaf=lambda part: isinstance(part, QP))
    width = 1 if any(isinstance(part, QP) and is_large(part) for part in parts) else GROUP_SIZE
    operands, structure = jax.tree.flatten((options, data))

    def flat(*operands: Array) -> Any:
        return function(*reversed(jax.tree.unflatten(structure, operands)))

    def flat_transpose(operands: Sequence[Array], cotangents: Sequence[Array]) -> Any:
        assert transpose is not None
        options, data = jax.tree.unflatten(structure, operands)
        gradient = transpose(data, jax.tree.unflatten(jax.tree.structure(results), cotangents))
        return jax.tree.leaves((options, gradient))

    shared = len(jax.tree.leaves(options))
    results = _bind(flat, operands, shared, 0, width, transpose=transpose and flat_transpose)
    return results


def _bind(
    function: Callable[..., Any],
    operands: Sequence[Any],
    options: int,
    rank: int,
    width: int,
    transpose: Any = None,
) -> Any:
    """The first `options` operands may stay shared, and all have `rank` batch axes."""
    types = map(jax.typeof, operands)
    members = [jax.ShapeDtypeStruct(kind.shape[rank:], kind.dtype) for kind in types]
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*members)
    results = _grouped.bind(
        *operands, program=program, options=options, rank=rank, width=width, transpose=transpose
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _batch_shape(operands: Sequence[Any], rank: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(operand.shape[:rank] for operand in operands))


def _result_types(*operands: Any, program: ClosedJaxpr, rank: int, **_: Any) -> Any:
    batch = _batch_shape(operands, rank)
    types = [jax.core.ShapedArray(batch + kind.shape, kind.dtype) for kind in program.out_avals]
    return types, program.effects


def _run(
    *operands: Array, program: ClosedJaxpr, options: int, rank: int, width: int, **_: Any
) -> Sequence[Array]:
    batch = _batch_shape(operands, rank)
    size = math.prod(batch)
    if size == 0:
        return [jnp.zeros(batch + kind.shape, kind.dtype) for kind in program.out_avals]
    if size == 1:
        results = jaxpr_as_fun(program)(*(x.reshape(x.shape[rank:]) for x in operands))
        return [jnp.reshape(result, batch + jnp.shape(result)) for result in results]
    axes = [None if i < options and _is_shared(x, rank) else 0 for i, x in enumerate(operands)]

    def run(first: Array) -> Any:
        members = jnp.minimum(first + jnp.arange(width), size - 1)  # padding repeats the last
        index = jnp.unravel_index(members, batch)
        group = (_pick(x, index, axis) for x, axis in zip(operands, axes, strict=True))
        if width > 1:
            return jax.vmap(jaxpr_as_fun(program), in_axes=axes)(*group)
        single = (x if axis is None else x[0] for x, axis in zip(group, axes, strict=True))
        return [jnp.expand_dims(result, 0) for result in jaxpr_as_fun(program)(*single)]

    firsts = jnp.arange(0, size, width)
    results = (lax.collapse(result, 0, 2)[:size] for result in lax.map(run, firsts))
    return [result.reshape(batch + result.shape[1:]) for result in results]


def _run_at_once(*operands: Array, program: ClosedJaxpr, rank: int, **_: Any) -> Sequence[Array]:
    return mapped(jaxpr_as_fun(program), operands, rank)


def _is_shared(operand: Array, rank: int) -> bool:
    return math.prod(operand.shape[:rank]) == 1


def _pick(operand: Array, index: Sequence[Array], axis: int | None) -> Array:
    rank = len(index)
    own = operand[tuple(i if n > 1 else 0 for i, n in zip(index, operand.shape, strict=False))]
    return own if axis is None else jnp.broadcast_to(own, (len(index[0]), *operand.shape[rank:]))


def _add_axis(operands: Any, axes: Any, rank: int, **rest: Any) -> Any:
    results = _grouped.bind(*with_leading_axis(operands, axes), rank=rank + 1, **rest)
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, program: ClosedJaxpr, transpose: Any, **layout: int) -> Any:
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]

    def tangent(*operands: Array) -> Any:
        values, changes = operands[: len(moves)], operands[len(moves) :]
        function = _of_some(program, moves, _some(values, moves, False))
        return jax.jvp(function, [_some(values, moves)], [list(changes)])[1]

    results = _grouped.bind(*primals, program=program, transpose=transpose, **layout)
    return results, _bind(tangent, [*primals, *_some(tangents, moves)], **layout)


def _transpose(
    cotangents: Any,
    *operands: Any,
    program: ClosedJaxpr,
    options: int,
    rank: int,
    width: int,
    transpose: Any,
) -> Any:
    is_linear = [ad.is_undefined_primal(operand) for operand in operands]
    is_used = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    known = _some(operands, is_linear, False)
    if not any(is_used):
        return [None] * len(operands)

    def derived(*arrays: Array) -> Any:
        function = _of_some(program, is_linear, arrays[: len(known)])
        transposed = jax.linear_transpose(
            lambda linear: _some(function(linear), is_used), _some(program.in_avals, is_linear)
        )
        return transposed(list(arrays[len(known) :]))[0]

    def given(*arrays: Array) -> Any:
        is_given = [not flag for flag in is_linear] + is_used
        rest, kinds = iter(arrays), zip(program.in_avals + program.out_avals, is_given, strict=True)
        filled = [next(rest) if flag else jnp.zeros(kind.shape, kind.dtype) for kind, flag in kinds]
        return _some(transpose(filled[: len(operands)], filled[len(operands) :]), is_linear)

    def in_each_group(*arrays: Array) -> Any:
        return _bind(derived, arrays, is_linear[:options].count(False), rank, width)

    faster = jax.custom_jvp(lambda *arrays: mapped(given, arrays, rank))
    faster.defjvp(functools.partial(jax.jvp, in_each_group))
    results = iter((faster if transpose else in_each_group)(*known, *_some(cotangents, is_used)))

    def total(shape: tuple[int, ...]) -> Array:
        return next(results).sum([axis for axis in range(rank) if shape[axis] == 1], keepdims=True)

    return [total(x.aval.shape) if ad.is_undefined_primal(x) else None for x in operands]


def with_leading_axis(operands: Sequence[Array], axes: Sequence[int | None]) -> list[Array]:
    """For a batching rule: the new axis comes first, and a shared operand's has length one."""
    pairs = zip(operands, axes, strict=True)
    return [
        jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs
    ]


def mapped(function: Callable[..., Any], operands: Sequence[Array], rank: int) -> Any:
    """`vmap` over `rank` leading axes, along which operands of length one are shared."""
    if rank == 0:
        return function(*operands)
    (size,) = _batch_shape(operands, 1)
    axes = [0 if len(x) == size else None for x in operands]
    rest = (x if len(x) == size else x[0] for x in operands)
    return jax.vmap(lambda *members: mapped(function, members, rank - 1), axes)(*rest)


def _some(items: Sequence[Any], flags: Sequence[bool], wanted: bool = True) -> list[Any]:
    return [item for item, flag in zip(items, flags, strict=True) if flag == wanted]


def _of_some(program: ClosedJaxpr, is_free: Sequence[bool], fixed: Sequence[Array]) -> Any:
    """The program as a function of the list of its free operands."""

    def function(free: Sequence[Array]) -> Any:
        sources = {True: iter(free), False: iter(fixed)}
        return jaxpr_as_fun(program)(*(next(sources[flag]) for flag in is_free))

    return function


_grouped.def_impl(_run)
_grouped.def_effectful_abstract_eval(_result_types)
mlir.register_lowering(_grouped, mlir.lower_fun(_run), platform="cpu")
mlir.register_lowering(_grouped, mlir.lower_fun(_run_at_once))
batching.primitive_batchers[_grouped] = _add_axis
ad.primitive_jvps[_grouped] = _jvp
ad.primitive_transposes[_grouped] = _transpose
