"""A cost and rows that depend on one vector, with their derivatives."""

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
    # What a subproblem keeps. P's pattern is that of H once it is convexified.
    of_P: Pattern = eqx.field(static=True)
    of_G: Pattern = eqx.field(static=True)
    of_A: Pattern = eqx.field(static=True)

    def convexified(self, damping: Array) -> "Matrices":
        """With the negative eigenvalues of H mirrored, and `damping` added to all."""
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
        """Those of P, G and A."""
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
    """A function without its arrays. Two are equal if their identities are."""

    function: Any = dataclasses.field(compare=False)
    identity: object = dataclasses.field(default_factory=object)


class Block(eqx.Module):
    """What the function closes over becomes array leaves, in which a solution has derivatives."""

    arrays: Any
    code: _Code = eqx.field(static=True)
    patterns: tuple[Pattern, Pattern, Pattern] = eqx.field(static=True)

    def __init__(self, values: Function, x: Array, *rest: Any) -> None:
        """`values(x, *rest)` gives the cost, the inequality rows and the equality rows."""
        converted = eqx.filter_closure_convert(values, x, *rest)
        self.arrays, function = eqx.partition(converted, eqx.is_array)
        self.code, self.patterns = _Code(function), _patterns(converted, x, *rest)

    def recognisable(self, x: Array) -> "Block":
        """Equal to any block that computes the same, so that they can share a compiled program.

        The Python function would not tell, since it may read variables that have changed.
        """
        v = jnp.zeros(self.inequalities + self.equalities, x.dtype)
        text = (
            jax.jit(lambda *given: Block.expand(*given), keep_unused=True)
            .lower(self, x, v)
            .as_text()
        )
        if "callback" in text:  # what that does is not in the text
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
        """The Hessian is the Lagrangian's with the multipliers `v`, or without them the cost's."""

        def slopes(x: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
            (cost, rows), pull_back = jax.vjp(lambda x: self(x, *rest), x)
            gradient = jax.grad(lambda x: self(x, *rest)[0])(x)
            of_lagrangian = gradient if v is None else pull_back((jnp.ones_like(cost), v))[0]
            return (of_lagrangian, rows), (cost, rows, gradient)

        (H, C), (cost, rows, gradient) = jax.jacfwd(slopes, has_aux=True)(x)
        # A curvature like that of x**1.5 at zero is left out. The first derivatives must exist.
        H = jnp.where(jnp.isfinite(H), H, 0)
        return Expansion(cost, rows, gradient, Matrices((H + H.mT) / 2, C, *self.patterns))


def _patterns(values: Function, x: Array, *rest: Any) -> Any:
    def slope_and_rows(x: Array, *rest: Any) -> list[Array]:
        found, pull_back = jax.vjp(lambda x: values(x, *rest), x)
        return [*pull_back(jax.tree.map(jnp.ones_like, found)), *found[1:]]

    of_H, *of_rows = jacobian_masks(slope_and_rows, x, *rest)
    # Mirroring eigenvalues fills each group of coupled variables.
    group = connected_components(of_H, directed=False)[1]
    masks = group[:, None] == group, *of_rows
    return tuple(Pattern(mask.shape, np.flatnonzero(mask)) for mask in masks)
