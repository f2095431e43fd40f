"""Calling one of the kernel's handlers from a JAX program."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import mlir
from jaxtyping import Array

from unrolled_qp.kkt.native import library

_call = Primitive("unrolled_qp_call")
_call.multiple_results = True


def call(handler: str, results: Sequence[Any], *operands: Any, **attributes: Any) -> list[Array]:
    """Like `jax.ffi.ffi_call`. `results` give the shapes and types."""
    types = tuple(jax.core.ShapedArray(result.shape, result.dtype) for result in results)
    return _call.bind(*operands, handler=handler, types=types, attributes=(*attributes.items(),))


def _lower(context: Any, *operands: Any, handler: str, types: Any, attributes: Any) -> Any:
    build = jax.ffi.build_ffi_lowering_function(library.target(handler))
    operation = build(context, *operands, **dict(attributes))
    # JAX marks the call as typed in an old way, which XLA can overlook in a program that has empty
    # arrays. It then finds no handler. This is StableHLO's own way.
    if "mhlo.backend_config" in (marks := operation.attributes):
        marks["backend_config"] = marks["mhlo.backend_config"]
        marks["api_version"] = ir.IntegerAttr.get(ir.IntegerType.get_signless(32), 4)
        del marks["mhlo.backend_config"]
    return operation.results


_call.def_abstract_eval(lambda *operands, types, **_: types)
_call.def_impl(lambda *operands, **call: jax.jit(functools.partial(_call.bind, **call))(*operands))
mlir.register_lowering(_call, _lower, platform="cpu")
