"""A nonlinear program in stages, each tied to the next by the dynamics.

The variables are x_0, u_0, x_1, u_1, ..., x_T. The rows are the stages' inequalities, the last
state's, the dynamics F(x_t, u_t) - x_{t+1}, and the last state's equalities.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from unrolled_qp.nonlinear.model import riccati
from unrolled_qp.nonlinear.model.base import LinearSolve, Model, QuadraticModel
from unrolled_qp.nonlinear.model.blocks import Block, Matrices
from unrolled_qp.problem.sparse import Pattern, SparseMatrix
from unrolled_qp.problem.standard import Point, Products


class Layout(eqx.Module):
    """Converts between flat vectors and pairs (one row for each stage, the terminal part)."""

    horizon: int = eqx.field(static=True)
    states: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    stage_inequalities: int = eqx.field(static=True)
    last_inequalities: int = eqx.field(static=True)
    last_equalities: int = eqx.field(static=True)

    @property
    def row_shapes(self) -> tuple[tuple[int, int], tuple[int]]:
        last = self.last_inequalities + self.last_equalities
        return (self.horizon, self.stage_inequalities + self.states), (last,)

    def split_variables(self, x: Array) -> tuple[Array, Array]:
        return x[: -self.states].reshape(self.horizon, -1), x[-self.states :]

    def split_rows(self, v: Array) -> tuple[Array, Array]:
        T, k = self.horizon, self.stage_inequalities
        ends = np.cumsum([T * k, self.last_inequalities, T * self.states])
        g, last_g, dynamics, last_h = jnp.split(v, ends)
        return jnp.hstack([g.reshape(T, k), dynamics.reshape(T, -1)]), jnp.append(last_g, last_h)

    def join_rows(self, stages: Array, last: Array) -> Array:
        g, dynamics = jnp.split(stages, [self.stage_inequalities], axis=1)
        last_g, last_h = jnp.split(last, [self.last_inequalities])
        return jnp.concatenate([g.ravel(), last_g, dynamics.ravel(), last_h])

    def next_states(self, stages: Array, last: Array) -> Float[Array, "horizon rows"]:
        """x_{t+1}, in the place of each stage's dynamics."""
        following = jnp.vstack([stages[1:, : self.states], last])
        return jnp.pad(following, ((0, 0), (self.stage_inequalities, 0)))


class StagedDerivatives(eqx.Module):
    stages: Matrices
    last: Matrices
    link: Float[Array, ""]  # the derivative of the dynamics' rows in the next state
    layout: Layout

    def multiply(self, x: Array, v: Array) -> Products:
        layout = self.layout
        (z, last_x), (v, last_v) = layout.split_variables(x), layout.split_rows(v)
        costates = jnp.pad(v[:, -layout.states :], ((1, 0), (0, layout.inputs)))
        from_links = self.link * costates.ravel()[: x.size]
        of_rows = _times(self.stages.C, z) + self.link * layout.next_states(z, last_x)
        return Products(
            jnp.append(_times(self.stages.H, z), self.last.H @ last_x),
            jnp.append(_times(self.stages.C.mT, v), last_v @ self.last.C) + from_links,
            layout.join_rows(of_rows, self.last.C @ last_x),
        )

    def convexified(self, damping: Array) -> "StagedDerivatives":
        blocks = self.stages.convexified(damping), self.last.convexified(damping)
        return StagedDerivatives(*blocks, self.link, self.layout)

    def for_qp(self) -> list[SparseMatrix]:
        """Each block lies in the columns of its stage."""
        T, states = self.layout.horizon, self.layout.states
        width = states + self.layout.inputs
        n = T * width + states

        def joined(stage: Any, last: Any, links: int) -> SparseMatrix:
            (pattern, values), (last_pattern, last_values) = stage, last
            height, linked = pattern.shape[0], np.arange(links)
            keys = np.append(pattern.rows * n + pattern.columns, linked * n + width + linked)
            order, shift = np.argsort(keys), height * n + width
            values = jnp.hstack([values, jnp.full((T, links), self.link)])[:, order]
            last_keys = T * shift + last_pattern.rows * n + last_pattern.columns
            keys = np.append(keys[order] + shift * np.arange(T)[:, None], last_keys)
            shape = T * height + last_pattern.shape[0], n
            return SparseMatrix(jnp.append(values, last_values), Pattern(shape, keys))

        return [*map(joined, self.stages.entries(), self.last.entries(), (0, 0, states))]

    def factor(self, a: Array, w: Array) -> LinearSolve:
        """The dynamics are met exactly, as if their weights were infinite."""
        layout, k = self.layout, self.layout.stage_inequalities
        (a, last_a), (w, last_w) = layout.split_variables(a), layout.split_rows(w)
        G, F = jnp.split(self.stages.C, [k], axis=1)
        weighted, last_weighted = w[:, :k, None] * G, last_w[:, None] * self.last.C
        factors = riccati.factor(
            self.stages.H + jax.vmap(jnp.diag)(a) + G.mT @ weighted,
            F,
            self.last.H + jnp.diag(last_a) + self.last.C.T @ last_weighted,
        )

        def substitute(r1: Array, r2: Array) -> tuple[Array, Array]:
            (r1, last_r1), (r2, last_r2) = layout.split_variables(r1), layout.split_rows(r2)
            reduced_rhs = r1 + _times(weighted.mT, r2[:, :k])
            z, last_x, costates = factors.solve(
                reduced_rhs, r2[:, k:], last_r1 + last_r2 @ last_weighted
            )
            v = jnp.hstack([w[:, :k] * (_times(G, z) - r2[:, :k]), costates])
            last_v = last_w * (self.last.C @ last_x - last_r2)
            return jnp.append(z, last_x), layout.join_rows(v, last_v)

        return substitute


class StagedModel(Model):
    stage: Block  # of (x_t, u_t) and its entry of `by_stage`. Its equality rows are F(x_t, u_t).
    last: Block
    layout: Layout
    by_stage: Any

    def values(self, x: Array) -> tuple[Array, Array]:
        z, last_x = self.layout.split_variables(x)
        return self._joined(x, jax.vmap(self.stage)(z, self.by_stage), self.last(last_x))

    def expand(self, x: Array, v: Array | None) -> QuadraticModel:
        z, last_x = self.layout.split_variables(x)
        v, last_v = (None, None) if v is None else self.layout.split_rows(v)
        stages = jax.vmap(self.stage.expand)(z, v, self.by_stage)
        last = self.last.expand(last_x, last_v)
        matrices = stages.matrices, last.matrices
        return QuadraticModel(
            *self._joined(x, stages[:2], last[:2]),
            jnp.append(stages.gradient, last.gradient),
            StagedDerivatives(*matrices, -jnp.ones((), x.dtype), self.layout),
        )

    def at_rest(self) -> Point:
        """Every state is the initial one, and every input is as near zero as it may be."""
        state = self.box.lower[: self.layout.states]
        x = jnp.append(
            jnp.tile(jnp.pad(state, (0, self.layout.inputs)), self.layout.horizon), state
        )
        return Point(self.box.clip(x), jnp.zeros_like(self.penalty), jnp.zeros_like(x))

    def _joined(self, x: Array, stages: Any, last: Any) -> tuple[Array, Array]:
        (costs, rows), (last_cost, last_rows) = stages, last
        rows -= self.layout.next_states(*self.layout.split_variables(x))
        return costs.sum() + last_cost, self.layout.join_rows(rows, last_rows)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None], axis=-1)
