"""One check of optimality for every solver, in NumPy and with none of unrolled_qp's code."""

from typing import NamedTuple

import numpy as np
import scipy.sparse


class Arrays(NamedTuple):
    """One problem as NumPy arrays or SciPy matrices, with infinities for absent bounds."""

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
    def of(cls, qp, sparse=False):
        def bound(values, size, absent):
            values = np.full(size, absent) if values is None else np.array(values, float)
            return np.where(np.abs(values) >= 1e19, absent, values)

        P, G, A = (_csc(m) if sparse else np.array(m, float) for m in (qp.P, qp.G, qp.A))
        q, b = np.array(qp.q, float), np.array(qp.b, float)
        rows = bound(qp.h_lower, G.shape[0], -np.inf), bound(qp.h, G.shape[0], np.inf)
        box = bound(qp.lb, len(q), -np.inf), bound(qp.ub, len(q), np.inf)
        return cls(P, q, G, *rows, A, b, *box)


def _csc(matrix):
    if not hasattr(matrix, "pattern"):
        return scipy.sparse.csc_matrix(np.array(matrix, float))
    positions = matrix.pattern.rows, matrix.pattern.columns
    return scipy.sparse.csc_matrix((np.array(matrix.values, float), positions), matrix.shape)


class Answer(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    z_box: np.ndarray


def error(problem, answer, eps_rel=0):
    """The largest residual or duality gap, each less `eps_rel` times its largest term."""
    P, q, G, h_lower, h, A, b, lb, ub = problem
    x, y, z, z_box = (
        np.array(part, float) for part in (answer.x, answer.y, answer.z, answer.z_box)
    )
    if not all(np.isfinite(part).all() for part in (x, y, z, z_box)):
        return np.inf
    # A multiplier at a missing bound counts as zero, so a wrong sign shows in the dual residual.
    z, row_support = _at_bounds(z, h_lower, h)
    z_box, box_support = _at_bounds(z_box, lb, ub)
    values = np.concatenate([G @ x, A @ x, x])
    outside = np.abs(values - values.clip(np.r_[h_lower, b, lb], np.r_[h, b, ub]))
    dual_terms = np.array([P @ x, q, A.T @ y + G.T @ z + z_box])
    # A gap of 1e-6 can be below the last digit of its terms in float64.
    wide = x.astype(np.longdouble)
    supports = b @ y.astype(np.longdouble) + row_support + box_support
    gap_terms = np.array([wide @ (P @ wide), q @ wide, supports])
    return max(
        (outside - eps_rel * np.abs(values)).max(),
        (np.abs(dual_terms.sum(axis=0)) - eps_rel * np.abs(dual_terms).max(axis=0)).max(),
        float(abs(gap_terms.sum()) - eps_rel * np.abs(gap_terms).max()),
    )


def proves_infeasible(problem, multipliers, accuracy=1e-10):
    """Farkas's lemma, with each sum that should vanish compared with its own terms."""
    _, _, G, h_lower, h, A, b, lb, ub = problem
    y = np.array(multipliers.y, float)
    z, row_support = _at_bounds(np.array(multipliers.z, float), h_lower, h)
    z_box, box_support = _at_bounds(np.array(multipliers.z_box, float), lb, ub)
    size = abs(A.T) @ abs(y) + abs(G.T) @ abs(z)
    cancels = np.abs(A.T @ y + G.T @ z + z_box) <= accuracy * size
    return cancels.all() and b @ y + row_support + box_support < 0


def proves_unbounded(problem, ray, accuracy=1e-10):
    """Whether the cost falls for ever along `ray`, and no constraint stops it."""
    P, q, G, h_lower, h, A, _, lb, ub = problem
    ray = np.array(ray, float)

    def significant(matrix):
        product = matrix @ ray
        return np.where(np.abs(product) > accuracy * (abs(matrix) @ abs(ray)), product, 0)

    moves = np.r_[significant(G), ray]
    is_stopped = np.isfinite(np.where(moves > 0, np.r_[h, ub], np.r_[h_lower, lb])) & (moves != 0)
    return not (significant(P).any() or significant(A).any() or is_stopped.any()) and q @ ray < 0


def with_slacks(problem, penalty):
    """The sparse problem in which each soft row has two more variables: its two violations."""
    P, q, G, h_lower, h, A, b, lb, ub = problem
    P, G, A = map(scipy.sparse.csc_matrix, (P, G, A))
    penalty = np.broadcast_to(np.asarray(penalty, float), len(h) + len(b))
    is_soft = np.isfinite(penalty) & np.isfinite([np.r_[h_lower, b], np.r_[h, b]]).any(axis=0)
    soft = scipy.sparse.identity(len(penalty), format="csc")[:, is_soft]
    rows = scipy.sparse.hstack([scipy.sparse.vstack([G, A]), soft, -soft], format="csc")
    k = 2 * is_soft.sum()
    P = scipy.sparse.block_diag([P, scipy.sparse.csc_matrix((k, k))], format="csc")
    q = np.r_[q, np.tile(penalty[is_soft], 2)]
    lb, ub = np.r_[lb, np.zeros(k)], np.r_[ub, np.full(k, np.inf)]
    return Arrays(P, q, rows[: len(h)], h_lower, h, rows[len(h) :], b, lb, ub)


def _at_bounds(multipliers, lower, upper):
    bounds = np.where(multipliers > 0, upper, lower)
    exists = np.isfinite(bounds)
    return np.where(exists, multipliers, 0), multipliers[exists].astype(np.longdouble) @ bounds[
        exists
    ]
