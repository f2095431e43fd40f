"""Turning a function that draws one problem into a generator of batches."""

import itertools
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import scipy.sparse

from unrolled_qp.engine.batch import reference_solutions
from unrolled_qp.problem import integers, shared
from unrolled_qp.problem.arrays import as_array, default_float
from unrolled_qp.problem.held import rounded
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.shapes import MATRICES
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.sparse import Pattern, SparseMatrix, nonzeros, stack_rows, stack_sparse

Arrays = dict[str, Any]  # the arguments of QP

_CANDIDATES = 64  # problems tested for feasibility at a time


class Random(NamedTuple):
    """Separate streams, so that problems can differ in their values and share a pattern."""

    values: np.random.Generator
    pattern: np.random.Generator

    def sparse_normal(self, shape: tuple[int, int], density: float) -> np.ndarray:
        return self.values.normal(size=shape) * (self.pattern.random(shape) < density)


class Family:
    """A generator of batches, named and documented like the function that draws one problem."""

    def __init__(self, draw: Callable[[Random], Arrays], can_be_infeasible: bool = False) -> None:
        self._draw, self._can_be_infeasible = draw, can_be_infeasible
        self.__name__, self.__doc__ = draw.__name__, draw.__doc__

    def __repr__(self) -> str:
        return f"<family {self.__name__}>"

    def __call__(
        self,
        count: int,
        seed: int = 0,
        *,
        bounds: Literal["rows", "box"] = "rows",
        shared_pattern: bool = True,
        pattern_seed: int = 0,
        keep_infeasible: bool = False,
    ) -> QP:
        """A batch of `count` problems. The docstring of `families` explains the options."""
        count = integers.positive("count", count)
        seed = integers.non_negative("seed", seed)
        if shared_pattern:
            pattern_seed = integers.non_negative("pattern_seed", pattern_seed)
        if bounds not in ("rows", "box"):
            raise ValueError(f'bounds is {bounds!r}. Give "rows" or "box".')
        problems = self._problems(seed, pattern_seed if shared_pattern else None)
        if self._can_be_infeasible and not keep_infeasible:
            problems = _solvable(problems)
        return _batch(list(itertools.islice(problems, count)), bounds, default_float())

    def _problems(self, seed: int, pattern_seed: int | None) -> Iterator[Arrays]:
        name = zlib.crc32(self.__name__.encode())
        values = np.random.default_rng([name, 0, seed])
        while True:
            pattern = values
            if pattern_seed is not None:
                pattern = np.random.default_rng([name, 1, pattern_seed])
            arrays = self._draw(Random(values, pattern))
            yield {k: _sparse(v) if k in MATRICES else v for k, v in arrays.items()}


class SizedFamily:
    """A family that comes in any size."""

    def __init__(
        self, draw: Callable[[Random, int], Arrays], size: int, can_be_infeasible: bool = False
    ) -> None:
        self._draw, self._size, self._can_be_infeasible = draw, size, can_be_infeasible
        module = draw.__module__.rpartition(".")[2]
        self.__name__, self.__doc__ = f"{module}.{draw.__name__}", draw.__doc__

    def __repr__(self) -> str:
        return f"<family {self.__name__}>"

    def __call__(self, count: int, seed: int = 0, *, size: int | None = None, **options: Any) -> QP:
        """A batch of `count` problems. None is the family's usual size."""
        chosen = self._size if size is None else integers.positive("size", size)

        def draw(random: Random) -> Arrays:
            return self._draw(random, chosen)

        draw.__name__ = self.__name__
        return Family(draw, self._can_be_infeasible)(count, seed, **options)


def diagonal(entries: Any) -> SparseMatrix:
    """A diagonal matrix that stores its zeros too, so that its pattern does not vary."""
    n = len(entries)
    return SparseMatrix(entries, Pattern((n, n), np.arange(n) * (n + 1)))


def sparse_hstack(*blocks: Any) -> Any:
    return scipy.sparse.hstack([scipy.sparse.coo_array(block) for block in blocks])


def _sparse(matrix: Any) -> SparseMatrix:
    if not scipy.sparse.issparse(matrix):
        return matrix if isinstance(matrix, SparseMatrix) else nonzeros(matrix)
    matrix = matrix.tocsr()
    matrix.eliminate_zeros()
    return as_array("matrix", matrix, matrix.dtype)


def _solvable(problems: Iterator[Arrays]) -> Iterator[Arrays]:
    while True:
        candidates = list(itertools.islice(problems, _CANDIDATES))
        with jax.enable_x64(True):
            batch = _batch(list(candidates), "box", np.dtype(np.float64))
            status = np.asarray(reference_solutions(batch).status)
        found = status == Status.SOLVED
        unexplained = np.sum(~found & (status != Status.INFEASIBLE))
        if not found.any():
            raise RuntimeError(f"None of {_CANDIDATES} drawn problems has a reference solution.")
        if unexplained:
            message = f"Redrew {unexplained} problems that seem feasible but were not solved."
            warnings.warn(message, stacklevel=3)
        yield from itertools.compress(candidates, found)


def _batch(problems: list[Arrays], bounds: str, dtype: np.dtype) -> QP:
    arrays: Arrays = {
        name: (stack_sparse if name in MATRICES else shared.stacked)([p[name] for p in problems])
        for name in problems[0]
    }
    problems.clear()  # large ones take gigabytes
    if bounds == "rows":
        arrays = _with_bounds_as_rows(arrays)
    for name in arrays.keys() & MATRICES:
        if arrays[name].pattern.is_full:
            arrays[name] = arrays[name].todense()
    return QP(**jax.tree.map(lambda array: rounded(array, dtype), arrays))


def _with_bounds_as_rows(arrays: Arrays) -> Arrays:
    count, n = arrays["q"].shape
    for name, sign in (("ub", 1), ("lb", -1)):
        if name in arrays:
            values = arrays.pop(name)
            bounded = np.flatnonzero(np.isfinite(values[0]))
            G = stack_sparse(
                [_sparse(sign * scipy.sparse.eye_array(n, format="csr")[bounded])] * count
            )
            h = sign * values[:, bounded]
            if "G" in arrays:
                G, h = stack_rows(arrays["G"], G), np.hstack([arrays["h"], h])
            arrays |= {"G": G, "h": h}
    return arrays
