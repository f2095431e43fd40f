"""One check of optimality for every solver, in NumPy and with none of unrolled_qp's code."""

from typing import NamedTuple

import numpy as np


class Dense(NamedTuple):
    """One problem as NumPy arrays, with infinities for absent limits."""

    P: np.ndarray
    q: np.ndarray
    G: np.ndarray
    h_lower: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    @classmethod
    def of(cls, qp):
        def limit(values, size, absent):
            values = np.full(size, absent) if values is None else np.array(values, float)
            return np.where(np.abs(values) >= 1e19, absent, values)

        P, q, G, A, b = (np.array(array, float) for array in (qp.P, qp.q, qp.G, qp.A, qp.b))
        rows = limit(qp.h_lower, len(G), -np.inf), limit(qp.h, len(G), np.inf)
        box = limit(qp.lb, len(q), -np.inf), limit(qp.ub, len(q), np.inf)
        return cls(P, q, G, *rows, A, b, *box)


class Answer(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    z_box: np.ndarray


def error(problem, answer):
    """The largest of the primal residual, the dual residual and the duality gap."""
    P, q, G, h_lower, h, A, b, lb, ub = problem
    x, y, z, z_box = (
        np.array(part, float) for part in (answer.x, answer.y, answer.z, answer.z_box)
    )
    if not all(np.isfinite(part).all() for part in (x, y, z, z_box)):
        return np.inf
    # A multiplier at a missing limit counts as zero, so a wrong sign shows in the dual residual.
    z, row_support = _at_limits(z, h_lower, h)
    z_box, box_support = _at_limits(z_box, lb, ub)
    primal = np.concatenate([G @ x - h, h_lower - G @ x, np.abs(A @ x - b), lb - x, x - ub])
    dual = P @ x + q + A.T @ y + G.T @ z + z_box
    gap = x @ P @ x + q @ x + b @ y + row_support + box_support
    return max(primal.max(), np.abs(dual).max(), abs(gap))


def _at_limits(multipliers, lower, upper):
    limits = np.where(multipliers > 0, upper, lower)
    exists = np.isfinite(limits)
    return np.where(exists, multipliers, 0), multipliers[exists] @ limits[exists]
