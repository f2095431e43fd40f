"""Derivatives of a QP's solution by central differences, with none of unrolled_qp's engine.

PIQP finds the active set. Its equations are then solved to rounding error, since a difference
magnifies the error of each solution by one over the step.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from benchmarks.accuracy import Answer, Arrays, error, with_slacks
from benchmarks.cold_peers import with_piqp

EXACT = 1e-10  # the largest residual of a solution, absolute and relative


class Derivatives(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    z_box: np.ndarray
    objective: float  # without any penalty, as in `uq.Solution`


def exact_solution(problem, penalty=None):
    """The `Answer` to dense or sparse `Arrays`. Raises a RuntimeError if it finds none.

    `penalty` is the weight of a violation: a number, or one for each row of G and then of A,
    with `inf` for a hard row.
    """
    n = len(problem.q)
    problem = with_slacks(problem, np.inf if penalty is None else penalty)
    _, answer = with_piqp(problem, EXACT, EXACT / 100, seconds=None)
    for _ in range(10):
        answer = _on_active_set(problem, answer)
        if error(problem, answer, eps_rel=EXACT) <= EXACT:
            return answer._replace(x=answer.x[:n], z_box=answer.z_box[:n])
    raise RuntimeError("Found no exact solution. The problem may be infeasible or unbounded.")


def random_direction(qp, seed):
    """A tangent of one `uq.QP` along which a small step either way leaves a valid problem."""
    rng, problem = np.random.default_rng(seed), Arrays.of(qp, sparse=True)

    def of_bounds(lower, upper):
        d_lower, d_upper = rng.normal(size=(2, len(lower)))
        d_lower = np.where(lower == upper, d_upper, d_lower)
        return d_lower * np.isfinite(lower), d_upper * np.isfinite(upper)

    # Scaling P's rows and columns alike keeps it convex, to first order, even if it is singular.
    scales = rng.normal(size=len(problem.q))
    dP = np.asarray(qp.P) * np.add.outer(scales, scales)
    if hasattr(qp.P, "pattern"):
        dP = dP[qp.P.pattern.rows, qp.P.pattern.columns]
    special = {"P": dP}
    special["h_lower"], special["h"] = of_bounds(problem.h_lower, problem.h)
    special["lb"], special["ub"] = of_bounds(problem.lb, problem.ub)

    def tangent(path, array):
        return np.asarray(special.get(path[0].name, rng.normal(size=array.shape)), array.dtype)

    return jax.tree.map_with_path(tangent, qp)


def central_difference(qp, direction, step=1e-6, penalty=None, d_penalty=None):
    """The `Derivatives` of one `uq.QP` as it moves along `direction`, in float64."""

    def solution_at(t):
        moved = jax.tree.map(lambda a, da: _moved(a, da, t), qp, direction)
        problem = Arrays.of(moved, sparse=True)
        weights = penalty if d_penalty is None else _moved(penalty, d_penalty, t)
        x, *multipliers = exact_solution(problem, weights)
        return x, *multipliers, x @ (problem.P @ x) / 2 + problem.q @ x + moved.offset

    pairs = zip(solution_at(step), solution_at(-step), strict=True)
    return Derivatives(*((ahead - behind) / (2 * step) for ahead, behind in pairs))


def _moved(array, tangent, t):
    return np.asarray(array, float) + t * np.asarray(tangent, float)


def _on_active_set(problem, answer):
    """The nearby stationary point on the active set that `answer` suggests."""
    P, q, G, h_lower, h, A, b, lb, ub = problem
    C = scipy.sparse.vstack([A, G, scipy.sparse.identity(len(q))], format="csr")
    lower, upper = np.r_[b, h_lower, lb], np.r_[b, h, ub]
    multipliers = np.r_[answer.y, answer.z, answer.z_box]
    unprojected = C @ answer.x + multipliers
    projected = unprojected.clip(lower, upper)
    active = (projected != unprojected) | (lower == upper)

    kkt = scipy.sparse.bmat([[P, C[active].T], [C[active], None]], format="csc")
    target, point = np.r_[-q, projected[active]], np.r_[answer.x, multipliers[active]]
    # The shift copes with a singular system, and the refinement takes its error out again.
    shift = scipy.sparse.diags(np.repeat([1e-11, -1e-11], [len(q), active.sum()]))
    factor = scipy.sparse.linalg.splu((kkt + shift).tocsc())
    precise_kkt = kkt.astype(np.longdouble)
    for _ in range(20):
        point += factor.solve((target - precise_kkt @ point).astype(float))

    multipliers = np.zeros(len(projected))
    x, multipliers[active] = np.split(point, [len(q)])
    return Answer(x, *np.split(multipliers, [len(b), len(b) + len(h)]))
