"""All that a compiled program fixes of a problem, and padding a problem to a larger such layout.

A variable that padding adds is fixed at zero, and a row is empty. So the solution stays the same.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from unrolled_qp.problem.arrays import in_numpy
from unrolled_qp.problem.qp import NO_BOUND, QP, arrays_of, at_hand, unchecked
from unrolled_qp.problem.shapes import AXES, MATRICES
from unrolled_qp.problem.solution import Certificate, Solution
from unrolled_qp.problem.sparse import Pattern, SparseMatrix, as_sparse, pattern_of
from unrolled_qp.problem.standard import Point
from unrolled_qp.problem.tracing import is_traced

_FILLERS = {"q": 0, "h": np.inf, "h_lower": -np.inf, "b": 0, "lb": 0, "ub": 0}


class Layout(NamedTuple):
    P: Pattern
    G: Pattern
    A: Pattern
    bounds: frozenset[str]  # those of lb, ub and h_lower that are there

    @classmethod
    def of(cls, qp: QP) -> "Layout":
        bounds = frozenset(name for name in NO_BOUND if at_hand(qp, name) is not None)
        P, G, A = (pattern_of(at_hand(qp, name)) for name in MATRICES)
        return cls(P, G, A, bounds)

    @classmethod
    def union(cls, layouts: Sequence["Layout"]) -> "Layout":
        """The smallest that covers them all."""
        patterns = []
        for own in zip(*(layout[:3] for layout in set(layouts)), strict=True):
            shape = tuple(np.max([pattern.shape for pattern in own], axis=0))
            patterns.append(Pattern.union([pattern.enlarged(shape) for pattern in own]))
        bounds = frozenset().union(*(layout.bounds for layout in layouts))
        if len({layout.P.shape for layout in layouts}) > 1:
            bounds |= {"lb", "ub"}
        return cls(patterns[0], patterns[1], patterns[2], bounds)

    @property
    def sizes(self) -> dict[str, int]:
        return {"n": self.P.shape[0], "m": self.G.shape[0], "p": self.A.shape[0]}

    @property
    def C(self) -> Pattern:
        return self.G.above(self.A)


def padded(qp: QP, penalty: Any, start: Point | None, layout: Layout) -> tuple[QP, Any, Any]:
    """A problem or a batch, with any penalty and start, in a layout that covers its own."""
    sizes, g = layout.sizes, qp.h.shape[-1]

    def padded_rows(values: Any, filler: float) -> Any:
        values = in_numpy(values)
        of_G = _lengthened(values[..., :g], sizes["m"], filler)
        of_A = _lengthened(values[..., g:], sizes["p"], filler)
        return values.__array_namespace__().concatenate([of_G, of_A], axis=-1)

    if penalty is not None:
        penalty = padded_rows(penalty, np.inf)
    if start is not None:
        x, z_box = (_lengthened(part, sizes["n"], 0) for part in (start.x, start.z_box))
        start = Point(x, padded_rows(start.v, 0), z_box)
    return _padded_problem(qp, layout), penalty, start


def _padded_problem(qp: QP, layout: Layout) -> QP:
    arrays = arrays_of(qp)
    for name in MATRICES:
        matrix, pattern = as_sparse(in_numpy(arrays[name])), getattr(layout, name)
        enlarged = SparseMatrix(matrix.values, matrix.pattern.enlarged(pattern.shape))
        arrays[name] = enlarged.on(pattern)
    for name in layout.bounds - Layout.of(qp).bounds:
        like = qp.h if name == "h_lower" else qp.q
        arrays[name] = np.full(like.shape, NO_BOUND[name], like.dtype)
    for name, filler in _FILLERS.items():
        if arrays[name] is not None:
            arrays[name] = _lengthened(arrays[name], layout.sizes[AXES[name]], filler)
    return unchecked(arrays)


def trimmed(solution: Solution, layout: Layout) -> Solution:
    """The part of a padded problem's solution that belongs to the problem in `layout`."""
    n, m, p = layout.sizes.values()
    lengths = {"x": n, "z": m, "y": p, "z_box": n, "ray": n}

    def fields(part: Any) -> dict[str, Any]:
        own = vars(part).items()
        return {name: v[..., : lengths[name]] if name in lengths else v for name, v in own}

    proof: dict[str, Any] = {"certificate": Certificate(**fields(solution.certificate))}
    return Solution(**fields(solution) | proof)


def _lengthened(vector: Any, length: int, filler: float) -> Any:
    xp: Any = jnp if is_traced(vector) else np
    widths = [(0, 0)] * (vector.ndim - 1) + [(0, length - vector.shape[-1])]
    return xp.pad(vector, widths, constant_values=filler)
