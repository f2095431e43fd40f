"""Workspaces for interfaces that hand over a whole problem in each call."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from unrolled_qp.engine.workspace import Workspace, WorkspaceSolution
from unrolled_qp.interop.common import next_key
from unrolled_qp.problem.sparse import SparseMatrix
from unrolled_qp.solvers.fused import FusedSolver

OPTIONS = {"eps_abs": None, "eps_rel": None, "max_iter": None, "time_limit": None, "fallback": True}

_FACTOR_ENTRIES = 100  # a guess, for each variable and row


class _Kept(NamedTuple):
    workspace: Workspace
    options: dict[str, Any]
    entries: int


class WorkspaceCache:
    """Keeps the workspaces that were used last, by solver, sizes and patterns.

    A call takes its workspace out while it runs. So threads never share one, and there is no lock
    that a fork could leave held.
    """

    def __init__(self, most_workspaces: int, most_entries: float = np.inf) -> None:
        self._most_workspaces, self._most_entries = most_workspaces, most_entries
        self._kept: dict[Hashable, _Kept] = {}

    def solve(
        self, arrays: dict[str, Any], solver: Any, warm_start: Any, options: dict[str, Any]
    ) -> WorkspaceSolution:
        """`solver` is `loaded`. Matrices are in NumPy, CSC, CSR or `SparseMatrix`."""
        key = _solver_key(solver), *arrays, *map(_array_key, arrays.values())
        kept = self._kept.pop(key, None)
        is_new = kept is None
        if kept is None:
            kept, arrays = (
                _Kept(Workspace(arrays, solver, **options), options, _entries(arrays)),
                {},
            )
        if options != kept.options:
            for name, default in OPTIONS.items():
                if (value := options.get(name, default)) != kept.options.get(name, default):
                    setattr(kept.workspace, name, value)
            kept = kept._replace(options=options)
        found = kept.workspace.solve(warm_start=warm_start, key=next_key(solver), **arrays)
        if kept.entries <= self._most_entries:
            self._kept[key] = kept
            if is_new:
                self._drop_oldest()
        return found

    def _drop_oldest(self) -> None:
        entries = 0
        for count, (key, kept) in enumerate(reversed(self._kept.copy().items()), 1):
            entries += kept.entries
            if count > self._most_workspaces or entries > self._most_entries:
                self._kept.pop(key, None)


def _solver_key(solver: Any) -> Hashable:
    """Training may change a `Solver` in place, so its values count."""
    if type(solver) is FusedSolver:
        return solver
    leaves, structure = jax.tree.flatten(solver)
    return structure, *(np.asarray(leaf).tobytes() for leaf in leaves)


def _array_key(array: Any) -> Hashable:
    if isinstance(array, np.ndarray):
        return array.shape
    if isinstance(array, SparseMatrix):
        return array.pattern
    return array.format, array.shape, array.indptr.tobytes(), array.indices.tobytes()


def _entries(arrays: dict[str, Any]) -> int:
    """About how many numbers the workspace holds."""
    stored = sum(getattr(array, "pattern", array).size for array in arrays.values())
    return stored + _FACTOR_ENTRIES * sum(arrays[name].size for name in arrays.keys() & {*"qhb"})
