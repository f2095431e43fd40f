"""Choosing between values, and skipping work that no problem of a batch needs."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def renewed(is_due: Bool[Array, ""], compute: Callable[[], Tree], kept: Tree) -> Tree:
    """`compute()` if it is due, and else `kept`.

    Under `vmap`, `lax.cond` alone would always compute. This decides once for the whole batch.
    """
    return lax.cond(_in_any.bind(is_due), lambda: select(is_due, compute(), kept), lambda: kept)


def revised(is_due: Bool[Array, ""], revise: Callable[[Tree, Array], Tree], last: Tree) -> Tree:
    """`revise(last, is_due)` if it is due, and else `last`. Reverse mode cannot pass through it.

    This is a loop of one round, which `vmap` skips if no problem enters it. It may still run for
    the others, so `revise` gets the flag to keep them out of its own loops.
    """

    def once(carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
        return revise(*carry), jnp.array(False)

    return lax.while_loop(lambda carry: carry[1], once, (last, is_due))[0]


# The identity, but under `vmap` it is whether any member's flag is set.
_in_any = Primitive("unrolled_qp_in_any")
_in_any.def_impl(lambda flag: flag)
_in_any.def_abstract_eval(lambda flag: flag)
mlir.register_lowering(_in_any, lambda context, flag: [flag])
batching.primitive_batchers[_in_any] = lambda flags, axes: (_in_any.bind(flags[0].any()), None)
