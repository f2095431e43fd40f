"""A whole nonlinear program as the tables that kernel/core/sqp/program.h reads.

The kernel keeps the values that one variable or row has in all stages side by side. The caller and
the subproblem have them in the order of time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from unrolled_qp.definitions.instructions import Place
from unrolled_qp.nonlinear.model.base import Model
from unrolled_qp.nonlinear.model.blocks import Block
from unrolled_qp.nonlinear.model.dense import DenseModel
from unrolled_qp.nonlinear.model.staged import StagedModel
from unrolled_qp.nonlinear.tape.blocks import Entries, Hessian, ScalarBlock
from unrolled_qp.nonlinear.tape.encoding import Store, encoded
from unrolled_qp.nonlinear.tape.expressions import Graph, UnsupportedError
from unrolled_qp.nonlinear.tape.interpreter import Interpreter, is_plain
from unrolled_qp.problem.layout import Layout
from unrolled_qp.problem.sparse import Pattern
from unrolled_qp.problem.tracing import is_traced

# With more variables coupled in the Hessian, LAPACK finds its eigenvalues far sooner.
_LARGEST_GROUP = 64
# Likewise for the factor of a block with more variables.
_LARGEST_BLOCK = 500


class Program(NamedTuple):
    layout: Layout  # of the subproblems
    tables: list[np.ndarray]  # those that follow the settings
    data: list[Any]  # the arrays that the tapes read, in their order


@np.errstate(all="ignore")  # a function may hold a NaN or an infinity
def program_for(model: Model, is_exact: bool) -> Program:
    """Raises `UnsupportedError` if the kernel cannot take it."""
    data = _Data()
    blocks, penalised, variables, rows = _blocks_of(model, data)
    jacobians = blocks[0].jacobian(0), blocks[1].jacobian(0)
    jacobians = jacobians[0], jacobians[1]._replace(first=jacobians[0].end)
    for_steps, other = _hessians(blocks, is_exact), _hessians(blocks, not is_exact)
    if max(max(hessian.group_sizes, default=0) for hessian in for_steps) > _LARGEST_GROUP:
        raise UnsupportedError(f"their Hessian couples more than {_LARGEST_GROUP} variables")

    n, g, m = variables.size, model.inequalities, rows.size
    to_column, to_row = np.argsort(variables), np.argsort(rows)
    i, j, at = _spread(blocks, [hessian.entries for hessian in for_steps], "variables")
    i, j = to_column[i], to_column[j]
    of_P, first = np.unique(np.r_[i * n + j, j * n + i], return_index=True)
    row, column, in_C = _spread(blocks, jacobians, "rows")
    of_C, order = np.unique(to_row[row] * n + to_column[column], return_index=True)
    of_G, of_A = of_C[of_C < g * n], of_C[of_C >= g * n] - g * n
    patterns = Pattern((n, n), of_P), Pattern((g, n), of_G), Pattern((m - g, n), of_A)

    tables = [variables, rows, np.r_[at, at][first], in_C[order]]
    for block, count, jacobian in zip(blocks, penalised, jacobians, strict=True):
        tables += block.tables(count, jacobian)
    for block, hessian, jacobian in zip(blocks, for_steps, jacobians, strict=True):
        stores = *block.value_stores(), *block.gradient_stores(), *jacobian.stores(Place.JACOBIAN)
        tables += _tables_of(hessian, stores)
    for hessian in other:
        tables += _tables_of(hessian, ())
    return Program(Layout(*patterns, frozenset(("lb", "ub"))), tables, data.arrays)


class _Data:
    """The traced arrays that the functions read. Concrete ones become part of the tapes."""

    def __init__(self) -> None:
        self.arrays: list[Any] = []

    def loaded(self, graph: Graph, array: Any, has_stages: bool) -> np.ndarray:
        if not is_plain(jax.typeof(array)) or not (has_stages or is_traced(array)):
            return Interpreter(graph).constant(array[0] if has_stages else array)
        shape = array.shape[1:] if has_stages else array.shape
        size, first = int(np.prod(shape)), sum(known.size for known in self.arrays)
        graph.require_room(size)
        self.arrays.append(array)
        loads = [graph.load(Place.DATA, first + k, size * has_stages) for k in range(size)]
        return np.array(loads, object).reshape(shape)

    def fill_in(self, scalars: ScalarBlock, block: Block, by_stage: Any = ()) -> None:
        if scalars.width > _LARGEST_BLOCK:
            raise UnsupportedError(f"they take more than {_LARGEST_BLOCK} variables")
        graph, own = scalars.graph, np.array(scalars.x[: scalars.width], object)
        arrays = [self.loaded(graph, array, False) for array in block.constants]
        rest = [self.loaded(graph, array, True) for array in jax.tree.leaves(by_stage)]
        cost, residuals, g, h = Interpreter(graph).run(block.jaxpr, [*arrays, own, *rest])
        if following := scalars.x[scalars.width :]:
            h = h - np.array(following, object)
        scalars.cost, scalars.residuals, scalars.constraints = cost[()], list(residuals), [*g, *h]


def _blocks_of(model: Model, data: _Data) -> tuple[list[ScalarBlock], Any, np.ndarray, np.ndarray]:
    """With their rows that are not dynamics, and the kernel's place for each variable and row."""
    if isinstance(model, DenseModel):
        last, T, states, inputs, k = model.block, 0, model.box.lower.size, 0, 0
    else:
        assert isinstance(model, StagedModel)
        last, T, states, inputs = (
            model.last,
            model.layout.horizon,
            model.layout.states,
            model.layout.inputs,
        )
        k = model.stage.inequalities

    def places(*shapes: tuple[int, int]) -> list[np.ndarray]:
        """For each shape (count, stages), an array with a row for each stage."""
        ends = np.cumsum([count * stages for count, stages in shapes])
        return [
            own.reshape(shape).T
            for own, shape in zip(np.split(np.arange(ends[-1]), ends[:-1]), shapes, strict=True)
        ]

    x, u = places((states, T + 1), (inputs, T))
    g, last_g, h, last_h = places((k, T), (last.inequalities, 1), (states, T), (last.equalities, 1))
    variables = np.append(np.hstack([x[:-1], u]), x[-1])
    rows = np.concatenate([own.ravel() for own in (g, last_g, h, last_h)])

    end = ScalarBlock(Graph(), 1, states, x[-1], np.append(last_g, last_h), T)
    stage = ScalarBlock(Graph(), 0, 0, x[0, :0], x[0, :0], 0)
    data.fill_in(end, last)
    if isinstance(model, StagedModel):
        stage = ScalarBlock(
            Graph(), T, states + inputs, np.r_[x[0], u[0], x[1]], np.r_[g[0], h[0]], 0
        )
        data.fill_in(stage, model.stage, model.by_stage)
    return [stage, end], (k, end.rows.size), variables, rows


def _hessians(blocks: Sequence[ScalarBlock], is_exact: bool) -> tuple[Hessian, Hessian]:
    of_stages = blocks[0].hessian(0, is_exact)
    return of_stages, blocks[1].hessian(of_stages.entries.end, is_exact)


def _spread(blocks: Sequence[ScalarBlock], matrices: Sequence[Entries], rows: str) -> np.ndarray:
    """The row, column and place of each entry in each stage, all in the kernel's order."""
    parts = []
    for block, entries in zip(blocks, matrices, strict=True):
        (i, j), stages = entries.positions, np.arange(block.stages)
        row, column = getattr(block, rows)[i, None] + stages, block.variables[j, None] + stages
        parts.append([row.ravel(), column.ravel(), np.arange(entries.first, entries.end)])
    return np.hstack(parts)


def _tables_of(hessian: Hessian, stores: Sequence[Store]) -> list[np.ndarray]:
    tape = encoded([*stores, *hessian.entries.stores(Place.HESSIAN)])
    return [hessian.group_sizes, *hessian.entries.tables(), *tape]
