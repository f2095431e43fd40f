"""The kernel's operations as JAX primitives.

An operand is a vector or a packed array. Under `vmap`, vectors get their batch axes first, where
XLA's own loops want them, and the kernel transposes them as it reads. Packed arrays (the matrix
values and the factors) get theirs last, so that one entry of several problems is one SIMD vector.
Large factors are the exception: they hold one problem each, and a batch loops over them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from unrolled_qp.kkt.fill import is_large
from unrolled_qp.kkt.native import library, portable, tables
from unrolled_qp.kkt.structure import Structure

VECTOR, PACKED = 0, 1  # where each kind of operand takes a new batch axis

Outputs = list[tuple[int, int]]  # the kind and length of each result


def _operation(
    name: str,
    inputs: Sequence[int],
    outputs: Callable[[Structure], Outputs],
    index_tables: Callable[[Structure], np.ndarray],
    is_single: Callable[[Structure], bool] = lambda structure: False,
) -> Primitive:
    """A primitive that calls the handler `name` on its index tables, then on its operands."""
    primitive = Primitive(library.target(name))
    primitive.multiple_results = True

    def result_types(*operands: Any, structure: Structure) -> list[Any]:
        *lanes, _ = operands[-1].shape  # the last operand is always a vector
        shapes = [(*lanes, k) if kind == VECTOR else (k, *lanes) for kind, k in outputs(structure)]
        return [operands[-1].update(shape=shape, weak_type=False) for shape in shapes]

    def call(*operands: Array, structure: Structure) -> Sequence[Array]:
        types = result_types(*map(jax.typeof, operands), structure=structure)
        return library.call(name, types, index_tables(structure), *operands)

    def call_portably(*operands: Array, structure: Structure) -> Sequence[Array]:
        function: Any = functools.partial(getattr(portable, name), structure)
        for _ in range(operands[-1].ndim - 1):
            function = jax.vmap(function, tuple(inputs), [kind for kind, _ in outputs(structure)])
        return function(*operands)

    def batch(operands: Sequence[Array], axes: Sequence[int | None], structure: Structure) -> Any:
        size = next(
            x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None
        )
        if is_single(structure):
            members = list(map(functools.partial(_place_batch_axis, size), operands, axes, [0] * 3))
            return lax.map(lambda one: primitive.bind(*one, structure=structure), members), [0, 0]
        placed = map(functools.partial(_place_batch_axis, size), operands, axes, inputs)
        return primitive.bind(*placed, structure=structure), [k for k, _ in outputs(structure)]

    def jvp(primals: Any, tangents: Any, structure: Structure) -> Any:
        function = functools.partial(call_portably, structure=structure)
        return jax.jvp(function, list(primals), list(map(ad.instantiate_zeros, tangents)))

    ad.primitive_jvps[primitive] = jvp
    primitive.def_abstract_eval(result_types)
    primitive.def_impl(call)
    mlir.register_lowering(primitive, mlir.lower_fun(call), platform="cpu")
    mlir.register_lowering(primitive, mlir.lower_fun(call_portably))
    batching.primitive_batchers[primitive] = batch
    return primitive


def _place_batch_axis(size: int, operand: Array, axis: int | None, destination: int) -> Array:
    if axis is None:
        return jnp.repeat(jnp.expand_dims(operand, destination), size, axis=destination)
    return jnp.moveaxis(operand, axis, destination)


def _products(structure: Structure) -> Outputs:
    return [(VECTOR, structure.n), (VECTOR, structure.n), (VECTOR, structure.m)]


_PACKED_AND_PAIR = (PACKED, VECTOR, VECTOR)

multiply = _operation("multiply", _PACKED_AND_PAIR, _products, tables.matrix_rows)
largest_terms = _operation("largest_terms", _PACKED_AND_PAIR, _products, tables.matrix_rows)
outer = _operation("outer", (VECTOR, VECTOR), lambda s: [(PACKED, s.stored)], tables.matrix_rows)
decompose = _operation(
    "decompose",
    _PACKED_AND_PAIR,
    lambda s: [(PACKED, tables.factor_entries(s)), (VECTOR, 1)],
    tables.factor_columns,
    is_large,
)
substitute = _operation(
    "substitute",
    _PACKED_AND_PAIR,
    lambda s: [(VECTOR, s.n), (VECTOR, s.m)],
    tables.factor_columns,
    is_large,
)


def _multiply_jvp(primals: Any, tangents: Any, structure: Structure) -> Any:
    (values, *vectors), (d_values, *d_vectors) = primals, tangents
    product = functools.partial(multiply.bind, structure=structure)
    terms = []
    if not all(isinstance(tangent, ad.Zero) for tangent in d_vectors):
        terms.append(product(values, *map(ad.instantiate_zeros, d_vectors)))
    if not isinstance(d_values, ad.Zero):
        terms.append(product(d_values, *vectors))
    return product(*primals), [functools.reduce(jnp.add, t) for t in zip(*terms, strict=True)]


def _multiply_transpose(cotangents: Any, values: Any, x: Any, v: Any, structure: Structure) -> Any:
    for_Px, for_Ctv, for_Cx = map(ad.instantiate_zeros, cotangents)
    if ad.is_undefined_primal(values):
        P, C = structure.P, structure.C
        in_P = for_Px[..., P.rows] * x[..., P.columns]
        in_C = for_Cx[..., C.rows] * x[..., C.columns] + v[..., C.rows] * for_Ctv[..., C.columns]
        return jnp.moveaxis(jnp.concatenate([in_P, in_C], axis=-1), -1, 0), None, None
    through_P, through_C, _ = multiply.bind(values, for_Px, for_Cx, structure=structure)
    _, _, for_v = multiply.bind(values, for_Ctv, for_Cx, structure=structure)
    return (
        None,
        through_P + through_C if ad.is_undefined_primal(x) else None,
        for_v if ad.is_undefined_primal(v) else None,
    )


ad.primitive_jvps[multiply] = _multiply_jvp
ad.primitive_transposes[multiply] = _multiply_transpose

# The identity, but under `vmap` it packs its operand: once, and not in every step of a loop.
interleave = Primitive("unrolled_qp_interleave")
interleave.def_impl(lambda values: values)
interleave.def_abstract_eval(lambda values: values)
mlir.register_lowering(interleave, lambda context, values: [values])
ad.deflinear2(interleave, lambda cotangent, values: [cotangent])
batching.primitive_batchers[interleave] = lambda operands, axes: (
    interleave.bind(jnp.moveaxis(operands[0], axes[0], PACKED)),
    PACKED,
)
