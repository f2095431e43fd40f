"""What a workspace returns: one flat array, which is sliced only when a field is read."""

import dataclasses
import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np

from unrolled_qp.problem.solution import Certificate, Solution, Status

_STATUSES = {float(status): status for status in Status}


class Slices(NamedTuple):
    """Where a point's parts are in the flat array. The certificate follows in the same order."""

    x: slice
    z: slice
    y: slice
    z_box: slice

    @classmethod
    def of(cls, n: int, m: int, p: int) -> "Slices":
        rows = n + m + p
        return cls(slice(0, n), slice(n, n + m), slice(n + m, rows), slice(rows, rows + n))


class WorkspaceSolution:
    """The fields of a `Solution`, as float64 NumPy arrays and Python numbers.

    Later solves leave it as it is. It can be the `warm_start` of any solve of its size.
    """

    __slots__ = ("_flat", "_slices")

    def __init__(self, flat: np.ndarray, slices: Slices) -> None:
        self._flat = flat
        self._slices = slices

    @property
    def x(self) -> np.ndarray:
        """The variables."""
        return self._flat[self._slices.x]

    @property
    def y(self) -> np.ndarray:
        """The multipliers of the rows of A."""
        return self._flat[self._slices.y]

    @property
    def z(self) -> np.ndarray:
        """The multipliers of the rows of G."""
        return self._flat[self._slices.z]

    @property
    def z_box(self) -> np.ndarray:
        """The multipliers of the bounds."""
        return self._flat[self._slices.z_box]

    @property
    def status(self) -> Status:
        """How the solve ended."""
        return _STATUSES[self._flat.item(-3)]

    @property
    def objective(self) -> float:
        """The cost with its offset, and without any penalty."""
        return self._flat.item(-5)

    @property
    def violation(self) -> float:
        """The summed violation of all rows."""
        return self._flat.item(-4)

    @property
    def iterations(self) -> int:
        """The steps taken, those of the fallback included."""
        return int(self._flat.item(-2))

    @property
    def used_fallback(self) -> bool:
        """Whether the fallback took any of them."""
        return bool(self._flat.item(-1))

    @property
    def reliable_gradient(self) -> bool:
        """Always False, since a workspace gives no gradient."""
        return False

    @property
    def certificate(self) -> Certificate:
        """The proof of `INFEASIBLE` or `UNBOUNDED`."""
        rest: Any = self._flat[self._slices.z_box.stop :]
        ray, z, y, z_box = (rest[part] for part in self._slices)
        return Certificate(y, z, z_box, ray)

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(Solution)]
        shown = {name: repr(getattr(self, name)) for name in names if name != "certificate"}
        shown["status"] = self.status.name
        fields = ",\n".join(f"{name}={text}" for name, text in shown.items())
        return f"WorkspaceSolution(\n{textwrap.indent(fields, '  ')}\n)"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (_sizes(self), (self._flat,))


def flattened(solution: Solution) -> np.ndarray:
    """In the order of `solve_into` in kernel/python/workspace.cc."""
    proof = solution.certificate
    point = solution.x, solution.z, solution.y, solution.z_box
    counts = solution.status, solution.iterations, solution.used_fallback
    parts = *point, proof.ray, proof.z, proof.y, proof.z_box, solution.objective, solution.violation
    return np.concatenate([np.asarray(part, np.float64).ravel() for part in (*parts, *counts)])


def _sizes(solution: WorkspaceSolution) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in solution._slices[:3])


def _restored(sizes: tuple[int, ...], leaves: Any) -> WorkspaceSolution:
    return WorkspaceSolution(leaves[0], Slices.of(*sizes))


# So that it can be an argument of a jitted function.
jax.tree_util.register_pytree_node(WorkspaceSolution, lambda s: ((s._flat,), _sizes(s)), _restored)
