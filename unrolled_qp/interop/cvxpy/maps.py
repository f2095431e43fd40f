"""How CVXPY turns parameters into a QP, and a solution into variables, as maps that JAX can trace.

CVXPY's reductions only move entries about, so running them on numbered entries reveals the moves.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpy.reductions.solution import Solution
from jaxtyping import Array

from unrolled_qp.interop.cvxpy.backend import UnrolledQP, duals_of
from unrolled_qp.problem.sparse import Pattern, SparseMatrix


class Affine(NamedTuple):
    """An array of the QP, as a function of all the parameters' entries in one vector."""

    constant: np.ndarray
    targets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    pattern: Pattern | None

    def __call__(self, entries: Array) -> Any:
        values: Any = self.constant.astype(entries.dtype)
        if len(self.targets):
            terms = self.weights.astype(entries.dtype) * entries[self.sources]
            values = jnp.asarray(values).at[self.targets].add(terms)
        return values if self.pattern is None else SparseMatrix(values, self.pattern)


def picked(numbers: np.ndarray, vector: Array) -> Array:
    """The entries of `vector` with those signed numbers, counted from one. Zero picks a zero."""
    padded = jnp.concatenate([jnp.zeros((*vector.shape[:-1], 1), vector.dtype), vector], axis=-1)
    chosen = padded[..., np.abs(numbers)]
    return chosen * np.broadcast_to(np.sign(numbers), chosen.shape).astype(vector.dtype)


class Compiled:
    """A model that CVXPY has reduced to a QP. `parameters` fixes the order of their entries."""

    def __init__(self, problem: cp.Problem, parameters: Sequence[cp.Parameter]) -> None:
        own = cp.Problem(problem.objective, problem.constraints)  # leaves the caller's cache intact
        solver: Any = UnrolledQP()
        data, chain, self._inverses = own.get_problem_data(solver, enforce_dpp=True)
        self._program, self._reductions = data[cp.settings.PARAM_PROB], chain.reductions[:-1]
        self._n, dimensions = self._program.x.size, self._program.cone_dims
        self._p, self._m = dimensions.zero, dimensions.nonneg
        self.sources = self._sources_of_columns(parameters)

    def arrays(self) -> dict[str, Affine]:
        """CVXPY's rows are `Ax + b`: first the equalities with zero, then the nonnegative ones."""
        program, n, p, m = self._program, self._n, self._p, self._m
        cost, rows = self._block(program.q, n + 1), self._block(program.A, p + m)
        curvature = self._block(program.P, n)
        return {
            "P": curvature((0, n), (0, n)),
            "q": cost((0, n), 0),
            "offset": cost((n, n + 1), 0),
            "A": rows((0, p), (0, n)),
            "b": rows((0, p), n, sign=-1),
            "G": rows((p, p + m), (0, n), sign=-1),
            "h": rows((p, p + m), n),
        }

    def numbers_in_x(self, variables: Sequence[cp.Variable]) -> list[np.ndarray]:
        numbered = self._program.split_solution(np.arange(1.0, self._n + 1))
        for reduction in reversed(self._reductions):
            numbered = reduction.var_forward(numbered)
        return [_whole(numbered.get(variable.id), variable.shape) for variable in variables]

    def numbers_in_duals(self, constraints: Sequence[cp.Constraint]) -> list[np.ndarray]:
        """They count through `y` and then `z`."""
        y, z = np.split(np.arange(1.0, self._p + self._m + 1), [self._p])
        duals = duals_of(y, z, self._inverses[-1])
        solution = Solution(cp.INFEASIBLE, np.inf, {}, duals, {})  # a status with only duals
        for reduction, inverse in reversed([*zip(self._reductions, self._inverses, strict=False)]):
            solution = reduction.invert(solution, inverse)
        return [_whole(solution.dual_vars.get(each.id), each.shape) for each in constraints]

    def _sources_of_columns(self, parameters: Sequence[cp.Parameter]) -> np.ndarray:
        """The entry that each column of CVXPY's tensors multiplies, or -1 for the constant."""
        numbered, count = {}, 0
        for parameter in parameters:
            numbered[parameter.id] = count + np.arange(parameter.size).reshape(parameter.shape)
            count += parameter.size
        for reduction in self._reductions:
            numbered = reduction.param_forward(numbered)
        sources = np.full(self._program.total_param_size + 1, -1)
        for parameter in self._program.parameters:
            first = self._program.param_id_to_col[parameter.id]
            sources[first : first + parameter.size] = np.ravel(numbered[parameter.id], "F")
        return sources

    def _block(self, tensor: Any, height: int) -> Any:
        """A tensor's rows run down the columns of a matrix of that height. This cuts it up."""
        entries = scipy.sparse.coo_array((0, 0) if tensor is None else tensor)
        column, row = np.divmod(entries.row.astype(np.int64), max(height, 1))

        def cut(rows: tuple[int, int], columns: tuple[int, int] | int, sign: int = 1) -> Affine:
            left, right = (columns, columns + 1) if isinstance(columns, int) else columns
            inside = (rows[0] <= row) & (row < rows[1]) & (left <= column) & (column < right)
            inside &= entries.data != 0
            shape = rows[1] - rows[0], right - left
            keys = (row[inside] - rows[0]) * shape[1] + column[inside] - left
            pattern = None if isinstance(columns, int) else Pattern.of_any(shape, [keys])
            targets = keys if pattern is None else pattern.locate(keys)
            sources, weights = self.sources[entries.col[inside]], sign * entries.data[inside]
            fixed, size = sources < 0, shape[0] if pattern is None else pattern.size
            constant = np.bincount(targets[fixed], weights[fixed], size)
            return Affine(constant, targets[~fixed], sources[~fixed], weights[~fixed], pattern)

        return cut


def _whole(numbers: Any, shape: tuple[int, ...]) -> np.ndarray:
    if numbers is None:  # CVXPY dropped it, as it has no entries
        return np.zeros(shape, int)
    dense = numbers.toarray() if scipy.sparse.issparse(numbers) else numbers
    return np.reshape(dense, shape, order="F").astype(int)
