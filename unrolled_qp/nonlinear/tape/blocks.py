"""A block's values and derivatives as expressions, and their places in the kernel's arrays."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from unrolled_qp.definitions.instructions import Place
from unrolled_qp.nonlinear.tape.differentiation import gradient, jacobian
from unrolled_qp.nonlinear.tape.encoding import Store, encoded
from unrolled_qp.nonlinear.tape.expressions import Expression, Graph, Scalar


class Entries(NamedTuple):
    """The stored entries of a matrix in each stage. Follows kernel/core/sqp/program.h."""

    first: int
    stages: int
    values: Mapping[tuple[int, int], Scalar]  # by row and column

    @property
    def end(self) -> int:
        return self.first + len(self.values) * self.stages

    @property
    def positions(self) -> np.ndarray:
        return np.array(list(self.values), int).reshape(-1, 2).T

    def tables(self) -> list[np.ndarray]:
        return [np.array([self.first]), *self.positions]

    def stores(self, place: Place) -> list[Store]:
        offsets = range(self.first, self.end, max(self.stages, 1))
        return [
            Store(value, place, at) for value, at in zip(self.values.values(), offsets, strict=True)
        ]


class Hessian(NamedTuple):
    group_sizes: np.ndarray
    entries: Entries


@dataclasses.dataclass(eq=False)
class ScalarBlock:
    """The functions of one stage, or of the last state."""

    graph: Graph
    stages: int
    width: int  # the variables of its own, which the next stage's state follows
    variables: np.ndarray  # where each starts in the kernel's vector
    rows: np.ndarray
    first_cost: int
    cost: Any = 0.0  # apart from the squared residuals
    residuals: Sequence[Any] = ()
    constraints: Sequence[Any] = ()

    @functools.cached_property
    def x(self) -> list[Expression]:
        return [self.graph.load(Place.VARIABLES, offset, 1) for offset in self.variables]

    @functools.cached_property
    def whole_cost(self) -> Scalar:
        return sum((residual * residual for residual in self.residuals), self.cost)

    def jacobian(self, first: int) -> Entries:
        found = jacobian(self.constraints, self.x)
        values = {(i, j): value for i, row in enumerate(found) for j, value in row.items()}
        return Entries(first, self.stages, values)

    def hessian(self, first: int, is_exact: bool) -> Hessian:
        """That of the Lagrangian, or else Gauss-Newton's."""
        own = self.x[: self.width]
        v = (self.graph.load(Place.MULTIPLIERS, offset, 1) for offset in self.rows)
        terms = [(1.0, self.whole_cost), *zip(v, self.constraints, strict=True)]
        rows = jacobian(gradient(terms if is_exact else [(1.0, self.cost)], own), own)
        lower = {(i, j): value for i, row in enumerate(rows) for j, value in row.items() if j <= i}
        for row in () if is_exact else jacobian(self.residuals, own):
            for i, j in ((i, j) for i in row for j in row if j <= i):
                lower[i, j] = lower.get((i, j), 0.0) + 2.0 * row[i] * row[j]

        groups = _coupled_groups(Entries(0, 1, lower).positions, self.width)
        self.graph.require_room(sum(len(group) ** 2 for group in groups) // 2)
        pairs = ((i, j) for group in groups for i in group for j in group if j <= i)
        entries = Entries(first, self.stages, {pair: lower.get(pair, 0.0) for pair in pairs})
        return Hessian(np.array([len(group) for group in groups], int), entries)

    def value_stores(self) -> list[Store]:
        rows = (
            Store(row, Place.ROWS, at) for row, at in zip(self.constraints, self.rows, strict=True)
        )
        return [Store(self.whole_cost, Place.COSTS, self.first_cost), *rows] if self.stages else []

    def gradient_stores(self) -> list[Store]:
        found = gradient([(1.0, self.whole_cost)], self.x[: self.width])
        return [
            Store(own, Place.GRADIENT, at) for own, at in zip(found, self.variables, strict=False)
        ]

    def tables(self, penalised: int, of_rows: Entries) -> list[np.ndarray]:
        numbers = np.array([self.stages, self.width, penalised])
        return [
            numbers,
            self.variables,
            self.rows,
            *of_rows.tables(),
            *encoded(self.value_stores()),
        ]


def _coupled_groups(positions: np.ndarray, size: int) -> list[list[int]]:
    links = scipy.sparse.coo_array((np.ones(positions.shape[1]), positions), (size, size))
    count, group = connected_components(links, directed=False) if size else (0, None)
    return [np.flatnonzero(group == number).tolist() for number in range(count)]
