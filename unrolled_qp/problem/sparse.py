"""Sparse matrices whose pattern is static and whose values are ordinary arrays."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


class Pattern:
    """The stored positions of a matrix, in row-major order. Compares by digest."""

    def __init__(self, shape: tuple[int, int], keys: np.ndarray | Sequence[int]) -> None:
        """`keys` are the flat indices `row * shape[1] + column`, sorted and distinct."""
        self.shape = (int(shape[0]), int(shape[1]))
        self.keys = np.ascontiguousarray(keys, np.int64)
        self.digest = hashlib.sha256(repr(self.shape).encode() + self.keys.tobytes()).hexdigest()

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def full(shape: tuple[int, int]) -> "Pattern":
        return Pattern(shape, np.arange(shape[0] * shape[1]))

    @staticmethod
    def of_any(shape: tuple[int, int], keys: Sequence[np.ndarray]) -> "Pattern":
        """The keys may come in any order, and repeat. `np.unique` is ten times slower."""
        ordered = np.sort(np.concatenate(keys))
        return Pattern(shape, ordered[np.diff(ordered, prepend=-1) > 0])

    @staticmethod
    def union(patterns: Sequence["Pattern"]) -> "Pattern":
        if len(distinct := set(patterns)) == 1:
            return patterns[0]
        return Pattern.of_any(patterns[0].shape, [pattern.keys for pattern in distinct])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Pattern({self.shape[0]}x{self.shape[1]}, {self.size} stored, {self.digest[:8]})"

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
    def is_full(self) -> bool:
        return self.size == self.shape[0] * self.shape[1]

    @property
    def is_diagonal(self) -> bool:
        return bool(np.all(self.rows == self.columns))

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

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape[:-1], *self.pattern.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def with_values(self, values: Any) -> "SparseMatrix":
        """The same pattern with other values, which may be traced."""
        return SparseMatrix(values, self.pattern)

    def at_keys(self, keys: np.ndarray) -> Float[Array, "*batch keys"]:
        """The entries at the given flat indices, zero where none is stored."""
        xp = self.values.__array_namespace__()
        zero = xp.zeros((*self.values.shape[:-1], 1), self.dtype)
        return xp.concatenate([self.values, zero], axis=-1)[..., self.pattern.locate(keys)]

    def on(self, pattern: Pattern) -> "SparseMatrix":
        """This matrix restricted or padded to another pattern."""
        same = pattern == self.pattern
        return self if same else SparseMatrix(self.at_keys(pattern.keys), pattern)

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
    return SparseMatrix(matrix.reshape(*matrix.shape[:-2], pattern.size), pattern)


def pattern_of(matrix: Any) -> Pattern:
    return matrix.pattern if isinstance(matrix, SparseMatrix) else Pattern.full(matrix.shape[-2:])


def nonzeros(matrix: Any) -> SparseMatrix:
    """A concrete dense matrix on the positions that are nonzero anywhere in its batch."""
    full = as_sparse(np.asarray(matrix))
    used = np.any(full.values != 0, axis=tuple(range(full.values.ndim - 1)))
    keys = np.flatnonzero(used)
    return SparseMatrix(full.values[..., keys], Pattern(full.pattern.shape, keys))


def stack_rows(top: SparseMatrix, bottom: SparseMatrix) -> SparseMatrix:
    values = top.values.__array_namespace__().concatenate([top.values, bottom.values], axis=-1)
    return SparseMatrix(values, top.pattern.above(bottom.pattern))


def stack_sparse(matrices: Sequence[SparseMatrix]) -> SparseMatrix:
    """Matrices of one shape along a new leading axis, on the union of their patterns."""
    pattern = Pattern.union([matrix.pattern for matrix in matrices])
    xp = matrices[0].values.__array_namespace__()
    return SparseMatrix(xp.stack([matrix.on(pattern).values for matrix in matrices]), pattern)
