"""A block: a cost and constraints that depend on one vector, with their derivatives."""

import copy
import dataclasses
import functools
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
from unrolled_qp.problem.tracing import is_traced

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
    """A function without its real arrays. It compares by `key`, which by default is unique."""

    jaxpr: Any = dataclasses.field(compare=False)
    indices: dict[int, Any] = dataclasses.field(
        compare=False
    )  # those of its constants that it keeps
    key: object = dataclasses.field(default_factory=object)

    @functools.cached_property
    def patterns(self) -> Any:
        """Of P, G and A."""

        def derivatives(x: Array, arrays: Any, *rest: Any) -> list[Array]:
            found, vjp = jax.vjp(lambda x: jax.core.eval_jaxpr(self.jaxpr, arrays, x, *rest), x)
            ones = jax.tree.map(jnp.ones_like, found)
            return [*vjp([ones[0], found[1], *ones[2:]]), *found[2:]]

        x, *rest = (variable.aval for variable in self.jaxpr.invars)
        arrays = [variable.aval for variable in self.jaxpr.constvars]
        of_H, *of_rows = jacobian_masks(derivatives, x, arrays, *rest)
        # Convexifying H makes it dense within each connected group of variables.
        group = connected_components(of_H, directed=False)[1]
        masks = group[:, None] == group, *of_rows
        return tuple(Pattern(mask.shape, np.flatnonzero(mask)) for mask in masks)


class Block(eqx.Module):
    """A function whose captured arrays are pytree leaves, so that JAX differentiates in them."""

    arrays: dict[int, Any]  # by their place among the constants
    code: _Code = eqx.field(static=True)

    def __init__(self, values: Function, x: Any, *rest: Any) -> None:
        """`values(x, *rest)` gives a cost, residuals whose squares add to that, the inequality
        rows and the equality rows.
        """
        traced = jax.make_jaxpr(values)(x, *rest)
        constants = dict(enumerate(traced.consts))
        indices = {k: own for k, own in constants.items() if _is_index(own)}
        self.arrays = {k: own for k, own in constants.items() if k not in indices}
        self.code = _Code(traced.jaxpr, indices)

    def with_cache_key(self, x: Array) -> "Block":
        """A copy that compares by its lowered program, so that equal blocks compile once.

        Comparing Python functions is unsafe, since they may read variables that have changed.
        """
        v = jnp.zeros(self.inequalities + self.equalities, x.dtype)
        program = jax.jit(lambda own, x, v: (own.expand(x, v), own._parts(x)), keep_unused=True)
        text = program.lower(self, x, v).as_text()
        if "callback" in text:  # the text does not show what a callback computes
            return self
        block = copy.copy(self)
        object.__setattr__(block, "code", dataclasses.replace(self.code, key=text))
        return block

    @property
    def constants(self) -> list[Any]:
        return [own for _, own in sorted((self.arrays | self.code.indices).items())]

    @property
    def jaxpr(self) -> Any:
        return self.code.jaxpr

    @property
    def inequalities(self) -> int:
        return self.jaxpr.outvars[2].aval.size

    @property
    def equalities(self) -> int:
        return self.jaxpr.outvars[3].aval.size

    def __call__(self, x: Array, *rest: Any) -> tuple[Float[Array, ""], Float[Array, " k"]]:
        cost, residuals, g, h = self._parts(x, *rest)
        return cost + residuals @ residuals if residuals.size else cost, jnp.append(g, h)

    def expand(self, x: Array, v: Array | None, *rest: Any) -> Expansion:
        """The Hessian is that of the Lagrangian, or Gauss-Newton's if `v` is None."""

        def first_derivatives(x: Array) -> tuple[Any, tuple[Array, Array, Array]]:
            (cost, rows), vjp = jax.vjp(lambda x: self(x, *rest), x)
            gradient = jax.grad(lambda x: self(x, *rest)[0])(x)
            if v is not None:
                return (vjp((jnp.ones_like(cost), v))[0], rows, x[:0]), (cost, rows, gradient)
            of_cost, residuals = jax.grad(lambda x: self._parts(x, *rest)[:2], has_aux=True)(x)
            return (of_cost, rows, residuals), (cost, rows, gradient)

        (H, C, J), (cost, rows, gradient) = jax.jacfwd(first_derivatives, has_aux=True)(x)
        H = H + 2 * J.T @ J if J.size else H
        # Drop infinite second derivatives, like that of x**1.5 at zero.
        H = jnp.where(jnp.isfinite(H), H, 0)
        return Expansion(cost, rows, gradient, Matrices((H + H.mT) / 2, C, *self.code.patterns))

    def _parts(self, x: Array, *rest: Any) -> tuple[Array, ...]:
        parts = jax.core.eval_jaxpr(self.jaxpr, self.constants, x, *jax.tree.leaves(rest))
        return tuple(map(jnp.asarray, parts))


def _is_index(constant: Any) -> bool:
    """Known indices and masks decide which entries depend on which."""
    dtype = jax.typeof(constant).dtype
    return not is_traced(constant) and isinstance(dtype, np.dtype) and dtype.kind in "biu"
