"""Sparse matrices whose pattern is static and whose values are ordinary arrays."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Float

from unrolled_qp.problem import shared
from unrolled_qp.problem.cache import bounded_cache


class Pattern:
    """The stored positions of a matrix, in row-major order. Equal ones are interchangeable."""

    unpadded: "Pattern | None" = None  # what the caller stored, if `QP` added mirror images

    def __init__(self, shape: tuple[int, int], keys: np.ndarray | Sequence[int]) -> None:
        """`keys` are the flat indices `row * shape[1] + column`, sorted and distinct."""
        self.shape = (int(shape[0]), int(shape[1]))
        self.keys = np.ascontiguousarray(keys, np.int64)

    @staticmethod
    @bounded_cache
    def full(shape: tuple[int, int]) -> "Pattern":
        return Pattern(shape, np.arange(shape[0] * shape[1]))

    @staticmethod
    def of_any(shape: tuple[int, int], keys: Sequence[np.ndarray]) -> "Pattern":
        """The keys may come in any order, and repeat. `np.unique` is ten times slower."""
        ordered = np.sort(np.concatenate(keys))
        return Pattern(shape, ordered[np.diff(ordered, prepend=-1) > 0])

    @staticmethod
    def union(patterns: Sequence["Pattern"]) -> "Pattern":
        if shared.are_same(keys := [pattern.keys for pattern in patterns]):
            return patterns[0]
        return Pattern.of_any(
            patterns[0].shape, list({own.tobytes(): own for own in keys}.values())
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pattern) or (self.shape, self.size) != (other.shape, other.size):
            return False
        return self is other or self.is_full or self.digest == other.digest

    def __hash__(self) -> int:
        return hash((self.shape, len(self.keys)))  # so a pattern of a new size needs no digest

    def __repr__(self) -> str:
        return f"Pattern({self.shape[0]}x{self.shape[1]}, {self.size} stored, {self.digest[:8]})"

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr(self.shape).encode() + self.keys.tobytes()).hexdigest()

    @functools.cached_property
    def rows(self) -> np.ndarray:
        return self.keys // max(self.shape[1], 1)

    @functools.cached_property
    def columns(self) -> np.ndarray:
        return self.keys % max(self.shape[1], 1)

    @property
    def size(self) -> int:
        return len(self.keys)

    @property
    def nbytes(self) -> int:
        """With its rows and columns."""
        return 3 * self.keys.nbytes

    @property
    def is_full(self) -> bool:
        return self.size == self.shape[0] * self.shape[1]

    @property
    def is_diagonal(self) -> bool:
        return self.size <= self.shape[0] and not np.count_nonzero(self.rows != self.columns)

    @functools.cached_property
    def is_symmetric(self) -> bool:
        return self.is_full or not np.count_nonzero(np.sort(self.mirrored_keys) != self.keys)

    @property
    def as_given(self) -> "Pattern":
        return self.unpadded or self

    @property
    def mirrored_keys(self) -> np.ndarray:
        """The key of (column, row) for each stored (row, column) of a square pattern."""
        return self.columns * self.shape[1] + self.rows

    def enlarged(self, shape: tuple[int, ...]) -> "Pattern":
        """The same positions, in a matrix with more rows or columns."""
        same = shape == self.shape
        return self if same else Pattern((shape[0], shape[1]), self.rows * shape[1] + self.columns)

    def above(self, other: "Pattern") -> "Pattern":
        (rows, n), below = self.shape, other.shape[0]
        return Pattern((rows + below, n), np.concatenate([self.keys, other.keys + rows * n]))

    def locate(self, keys: np.ndarray) -> np.ndarray:
        """Where each key is stored, or `size` if it is not."""
        positions = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, -1)[positions] == keys, positions, self.size)


class SparseMatrix(eqx.Module):
    """Values on a static pattern. Leading axes of `values` are batch axes."""

    values: Float[Array, "*batch stored"]
    pattern: Pattern = eqx.field(static=True)

    # Equinox's own turns each method into a pytree, which takes microseconds.
    __getattribute__ = object.__getattribute__

    @staticmethod
    def of(values: Any, pattern: Pattern) -> "SparseMatrix":
        """As the constructor, whose checks in Equinox cost more than a small solve."""
        matrix = object.__new__(SparseMatrix)
        object.__setattr__(matrix, "values", values)
        object.__setattr__(matrix, "pattern", pattern)
        return matrix

    def __reduce__(self) -> tuple[Any, ...]:
        """Equinox would never free a module that is unpickled in the usual way."""
        return SparseMatrix.of, (self.values, self.pattern)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape[:-1], *self.pattern.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def with_values(self, values: Any) -> "SparseMatrix":
        """The same pattern with other values, which may be traced.

        Args:
            values: One for each stored entry, row by row: the k-th is at `pattern.rows[k]` and
                `pattern.columns[k]`. A CSC matrix's `data` has another order, so give a SciPy
                matrix whole. Its nonzeros must lie within the pattern.
        """
        if scipy.sparse.issparse(values):
            if values.shape != self.pattern.shape:
                raise ValueError(
                    f"The matrix has shape {values.shape}, but {self.pattern.shape} is needed."
                )
            given = from_scipy(values)
            is_lost = self.pattern.locate(given.pattern.keys) == self.pattern.size
            if (lost := np.flatnonzero(is_lost & (given.values != 0))).size:
                row, column = given.pattern.rows[lost[0]], given.pattern.columns[lost[0]]
                raise ValueError(
                    f"Entry [{row}, {column}] is nonzero, but outside the sparsity pattern. Store "
                    "an explicit zero at first wherever a value may appear later."
                )
            values = given.at_keys(self.pattern.keys).astype(self.dtype)
        return SparseMatrix.of(values, self.pattern)

    def at_keys(self, keys: np.ndarray) -> Float[Array, "*batch keys"]:
        """The entries at the given flat indices, zero where none is stored."""
        xp, places = self.values.__array_namespace__(), self.pattern.locate(keys)

        def at_places(values: Any) -> Any:
            zero = xp.zeros((*values.shape[:-1], 1), self.dtype)
            return xp.concatenate([values, zero], axis=-1)[..., places]

        return shared.mapped(at_places, self.values)

    def on(self, pattern: Pattern) -> "SparseMatrix":
        """This matrix restricted or padded to another pattern."""
        same = pattern == self.pattern
        return self if same else SparseMatrix.of(self.at_keys(pattern.keys), pattern)

    def mirrored_values(self) -> Float[Array, "*batch stored"]:
        """The values of the transpose, for a symmetric pattern."""
        if self.pattern.is_diagonal:
            return self.values
        if self.pattern.is_full:
            return self.values.reshape(self.shape).mT.reshape(self.values.shape)
        return self.values[..., self.pattern.locate(self.pattern.mirrored_keys)]

    def diagonal(self) -> Float[Array, "*batch n"]:
        n = self.pattern.shape[0]
        return self.at_keys(np.arange(n) * (n + 1))

    def todense(self) -> Float[Array, "*batch rows columns"]:
        return self.on(Pattern.full(self.pattern.shape)).values.reshape(self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        dense = np.zeros(self.shape, dtype or self.dtype)
        dense[..., self.pattern.rows, self.pattern.columns] = self.values
        return dense

    def __matmul__(self, vector: Float[ArrayLike, "*batch columns"]) -> Float[Array, "*batch rows"]:
        vector = jnp.asarray(vector)
        expected = (*self.shape[:-2], self.shape[-1])
        if vector.shape != expected:
            raise ValueError(f"Expected a vector of shape {expected}, got {vector.shape}.")
        terms = self.values * vector[..., self.pattern.columns]
        return jnp.zeros(self.shape[:-1], terms.dtype).at[..., self.pattern.rows].add(terms)


Matrix = Float[Array, "*batch rows columns"] | SparseMatrix


def as_sparse(matrix: Any) -> SparseMatrix:
    """A dense matrix as one with a full pattern; a sparse one as it is."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    pattern = Pattern.full(matrix.shape[-2:])
    return SparseMatrix.of(matrix.reshape(*matrix.shape[:-2], pattern.size), pattern)


def from_scipy(matrix: Any) -> SparseMatrix:
    """A copy, in which duplicate entries are summed."""
    entries = matrix.tocsr(copy=True)
    entries.sum_duplicates()  # which also sorts each row
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(entries.indptr))
    keys = rows * matrix.shape[1] + entries.indices
    return SparseMatrix.of(entries.data, Pattern(matrix.shape, keys))


def pattern_of(matrix: Any) -> Pattern:
    return matrix.pattern if isinstance(matrix, SparseMatrix) else Pattern.full(matrix.shape[-2:])


def pattern_if_sparse(matrix: Any) -> Pattern | None:
    return matrix.pattern if isinstance(matrix, SparseMatrix) else None


def nonzeros(matrix: Any) -> SparseMatrix:
    """A concrete dense matrix on the positions that are nonzero anywhere in its batch."""
    full = as_sparse(np.asarray(matrix))
    used = np.any(full.values != 0, axis=tuple(range(full.values.ndim - 1)))
    keys = np.flatnonzero(used)
    return SparseMatrix(full.values[..., keys], Pattern(full.pattern.shape, keys))


def stack_rows(top: SparseMatrix, bottom: SparseMatrix) -> SparseMatrix:
    parts: Any = top.values, bottom.values
    if all(map(shared.is_shared, parts)):
        values: Any = shared.repeated(np.append(parts[0][0], parts[1][0], axis=-1), len(top.values))
    else:
        values = top.values.__array_namespace__().concatenate(parts, axis=-1)
    return SparseMatrix(values, top.pattern.above(bottom.pattern))


def stack_sparse(matrices: Sequence[SparseMatrix]) -> SparseMatrix:
    """Matrices of one shape along a new leading axis, on the union of their patterns."""
    pattern = Pattern.union([matrix.pattern for matrix in matrices])
    values: Any = [
        (m if m.pattern.size == pattern.size else m.on(pattern)).values for m in matrices
    ]
    is_on_host = all(type(own) is np.ndarray for own in values)
    return SparseMatrix.of(shared.stacked(values) if is_on_host else jnp.stack(values), pattern)
