"""A block: a cost and constraints that depend on one vector, with their derivatives."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse.csgraph import connected_components

from unrolled_qp.nonlinear.model.sparsity import jacobian_masks
from unrolled_qp.problem.sparse import Pattern

Function = Callable[..., Any]


class Matrices(eqx.Module):
    """The Hessian and the Jacobian of a block, or of each stage's. They are stored dense."""

    H: Float[Array, "*stages n n"]
    C: Float[Array, "*stages k n"]
    # The subproblem's sparsity patterns. That of P includes the fill from convexifying H.
    of_P: Pattern = eqx.field(static=True)
    of_G: Pattern = eqx.field(static=True)
    of_A: Pattern = eqx.field(static=True)

    def convexified(self, damping: Array) -> "Matrices":
        """Replaces H = V diag(e) V' by V diag(|e|) V' + damping I."""
        n = self.H.shape[-1]
        identity = jnp.broadcast_to(jnp.eye(n, dtype=self.H.dtype), self.H.shape)
        H = identity * jnp.abs(self.H)
        coupled = np.flatnonzero(np.bincount(self.of_P.rows) > 1)
        if coupled.size:
            part = ..., coupled[:, None], coupled
            values, vectors = jnp.linalg.eigh(self.H[part])
            square = (vectors * jnp.abs(values)[..., None, :]) @ vectors.mT
            H = H.at[part].set((square + square.mT) / 2)
        return eqx.tree_at(lambda matrices: matrices.H, self, H + damping * identity)

    def entries(self) -> list[tuple[Pattern, Float[Array, "*stages stored"]]]:
        """The pattern and the stored values of P, G and A."""
        sources = (
            (self.of_P, self.H, 0),
            (self.of_G, self.C, 0),
            (self.of_A, self.C, self.inequalities),
        )
        return [(p, matrix[..., first + p.rows, p.columns]) for p, matrix, first in sources]

    @property
    def inequalities(self) -> int:
        return self.of_G.shape[0]


class Expansion(NamedTuple):
    cost: Float[Array, "*stages"]
    rows: Float[Array, "*stages k"]
    gradient: Float[Array, "*stages n"]
    matrices: Matrices


@dataclasses.dataclass(frozen=True)
class _Code:
    """A function without its arrays. It compares by `key`, which by default is unique."""

    function: Any = dataclasses.field(compare=False)
    key: object = dataclasses.field(default_factory=object)


class Block(eqx.Module):
    """A function whose captured arrays are pytree leaves, so that JAX differentiates in them."""

    arrays: Any
    code: _Code = eqx.field(static=True)
    patterns: tuple[Pattern, Pattern, Pattern] = eqx.field(static=True)

    def __init__(self, values: Function, x: Array, *rest: Any) -> None:
        """`values(x, *rest)` gives the cost, the inequality rows and the equality rows."""
        converted = eqx.filter_closure_convert(values, x, *rest)
        self.arrays, function = eqx.partition(converted, eqx.is_array)
        self.code, self.patterns = _Code(function), _patterns(converted, x, *rest)

    def with_cache_key(self, x: Array) -> "Block":
        """A copy that compares by its lowered program, so that equal blocks compile once.

        Comparing Python functions is unsafe, since they may read variables that have changed.
        """
        v = jnp.zeros(self.inequalities + self.equalities, x.dtype)
        text = (
            jax.jit(lambda *given: Block.expand(*given), keep_unused=True)
            .lower(self, x, v)
            .as_text()
        )
        if "callback" in text:  # the text does not show what a callback computes
            return self
        block = copy.copy(self)
        object.__setattr__(block, "code", _Code(self.code.function, text))
        return block

    @property
    def inequalities(self) -> int:
        return self.patterns[1].shape[0]

    @property
    def equalities(self) -> int:
        return self.patterns[2].shape[0]

    def __call__(self, x: Array, *rest: Any) -> tuple[Float[Array, ""], Float[Array, " k"]]:
        cost, g, h = eqx.combine(self.arrays, self.code.function)(x, *rest)
        return cost, jnp.append(g, h)

    def expand(self, x: Array, v: Array | None, *rest: Any) -> Expansion:
        """The Hessian is that of the Lagrangian, or that of the cost if `v` is None."""

        def first_derivatives(x: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
            (cost, rows), vjp = jax.vjp(lambda x: self(x, *rest), x)
            gradient = jax.grad(lambda x: self(x, *rest)[0])(x)
            of_lagrangian = gradient if v is None else vjp((jnp.ones_like(cost), v))[0]
            return (of_lagrangian, rows), (cost, rows, gradient)

        (H, C), (cost, rows, gradient) = jax.jacfwd(first_derivatives, has_aux=True)(x)
        # Drop infinite second derivatives, like that of x**1.5 at zero.
        H = jnp.where(jnp.isfinite(H), H, 0)
        return Expansion(cost, rows, gradient, Matrices((H + H.mT) / 2, C, *self.patterns))


def _patterns(values: Function, x: Array, *rest: Any) -> Any:
    def gradient_and_rows(x: Array, *rest: Any) -> list[Array]:
        found, vjp = jax.vjp(lambda x: values(x, *rest), x)
        return [*vjp(jax.tree.map(jnp.ones_like, found)), *found[1:]]

    of_H, *of_rows = jacobian_masks(gradient_and_rows, x, *rest)
    # Convexifying H makes it dense within each connected group of variables.
    group = connected_components(of_H, directed=False)[1]
    masks = group[:, None] == group, *of_rows
    return tuple(Pattern(mask.shape, np.flatnonzero(mask)) for mask in masks)
