"""A call of the fused kernel as a JAX primitive.

Its operands and results are vectors. Each `vmap` adds a leading axis to all of them, of length one
where an operand is shared, so shared data is never copied. A result that nothing uses is not
computed. Lowered for a platform that has no kernel, as `jax.export` can ask, it runs in pure JAX.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir, partial_eval
from jaxtyping import Array

from unrolled_qp.definitions.operands import CALLS, Call, flatten, unflatten
from unrolled_qp.engine.batching.groups import mapped, with_leading_axis
from unrolled_qp.engine.fused import launch
from unrolled_qp.engine.fused.tables import Analysed, tables_of, tables_unless_large
from unrolled_qp.kkt.native import cuda, library

_fused = Primitive("unrolled_qp_fused")
_fused.multiple_results = True


class _Kernel(NamedTuple):
    handler: str
    analysed: Analysed
    further_tables: bytes
    operands: int  # its own, after which come those of the JAX lowering
    attributes: tuple[tuple[str, Any], ...]
    on_gpu: cuda.Choice | None


class _Result(NamedTuple):
    length: int
    dtype: np.dtype
    is_wanted: bool = True


class JaxLowering(NamedTuple):
    """`function(*arguments)` gives the kernel's outputs. It is traced only if it is needed."""

    function: Callable[..., Mapping[str, Any]]
    arguments: tuple[Any, ...]


def call(
    signature: Call,
    analysed: Analysed,
    inputs: Mapping[str, Any],
    output_kinds: Mapping[str, Any],
    lowering: JaxLowering,
    further_tables: bytes = b"",
    **attributes: Any,
) -> dict[str, Any]:
    """For one problem. `output_kinds` give shapes and types. None stands for no array."""
    vectors = list(map(_as_vector, flatten(signature.inputs, inputs)))
    kinds, absent = list(flatten(signature.outputs, output_kinds)), _Result(0, np.dtype(np.int32))
    results = tuple(absent if k is None else _Result(k.size, k.dtype) for k in kinds)
    function, (spare, structure) = lowering.function, jax.tree.flatten(lowering.arguments)

    def in_jax(*leaves: Array) -> list[Array]:
        outputs = function(*jax.tree.unflatten(structure, leaves))
        return [jnp.asarray(_as_vector(x)) for x in flatten(signature.outputs, outputs)]

    settings = (*attributes.items(),), cuda.choice_here() if signature in CALLS else None
    kernel = _Kernel(signature.handler, analysed, further_tables, len(vectors), *settings)
    made = _fused.bind(*vectors, *spare, kernel=kernel, in_jax=in_jax, results=results)
    shaped = (None if k is None else x.reshape(k.shape) for x, k in zip(made, kinds, strict=True))
    return unflatten(signature.outputs, shaped)


def _as_vector(array: Any) -> Any:
    return np.zeros(0, np.int32) if array is None else jnp.ravel(array)


def _types(operands: Sequence[Any], kernel: _Kernel, results: Sequence[_Result]) -> list[Any]:
    batch = jnp.broadcast_shapes(*(x.shape[:-1] for x in operands[: kernel.operands]))
    return [jax.core.ShapedArray((*batch, r.length * r.is_wanted), r.dtype) for r in results]


def _wanted(items: Sequence[Any], results: Sequence[_Result]) -> list[Any]:
    return [item for item, result in zip(items, results, strict=True) if result.is_wanted]


def _run(*operands: Array, kernel: _Kernel, results: Any, **_: Any) -> list[Array]:
    types, own = _types(operands, kernel, results), operands[: kernel.operands]
    tables = tables_of(kernel.analysed)
    if kernel.further_tables:
        tables = np.append(tables, np.frombuffer(kernel.further_tables, np.int32))
    made = library.call(kernel.handler, types, tables, *own, **dict(kernel.attributes))
    return _wanted(made, results)


def _run_on_gpu(*operands: Array, kernel: _Kernel, in_jax: Any, results: Any) -> list[Array]:
    """The CUDA kernel takes no large factor."""
    if kernel.on_gpu is None or (tables := tables_unless_large(kernel.analysed)) is None:
        return _run_in_jax(*operands, kernel=kernel, in_jax=in_jax, results=results)
    types, own = _types(operands, kernel, results), operands[: kernel.operands]
    made = launch.call(
        kernel.handler, types, tables, *own, choice=kernel.on_gpu, **dict(kernel.attributes)
    )
    return _wanted(made, results)


def _run_in_jax(*operands: Array, kernel: _Kernel, in_jax: Any, results: Any) -> list[Array]:
    return _wanted(mapped(in_jax, operands[kernel.operands :], operands[0].ndim - 1), results)


def _run_eagerly(*operands: Array, **parameters: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_fused.bind, **parameters))(*operands)


def _add_axis(operands: Any, axes: Any, **parameters: Any) -> Any:
    results = _fused.bind(*with_leading_axis(operands, axes), **parameters)
    return results, [0] * len(results)


def _without_unused(is_used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # jax 0.12 passes the live inputs before it
    if not any(is_used):
        return [False] * len(equation.invars), None
    uses = iter(is_used)
    results = tuple(
        r._replace(is_wanted=r.is_wanted and next(uses)) for r in equation.params["results"]
    )
    outputs = [output for output, flag in zip(equation.outvars, is_used, strict=True) if flag]
    parameters = equation.params | {"results": results}
    return [True] * len(equation.invars), equation.replace(outvars=outputs, params=parameters)


_fused.def_impl(_run_eagerly)
_fused.def_abstract_eval(
    lambda *operands, kernel, results, **_: _wanted(_types(operands, kernel, results), results)
)
mlir.register_lowering(_fused, mlir.lower_fun(_run), platform="cpu")
mlir.register_lowering(_fused, mlir.lower_fun(_run_on_gpu), platform="cuda")
mlir.register_lowering(_fused, mlir.lower_fun(_run_in_jax))
batching.primitive_batchers[_fused] = _add_axis
partial_eval.dce_rules[_fused] = _without_unused
