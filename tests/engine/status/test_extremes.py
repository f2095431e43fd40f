"""The kinds of fault in tests/cases, over many orders of magnitude."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from tests.helpers import assert_claim_holds

P = np.array([[5, 1, -1], [1, 3, 0.5], [-1, 0.5, 2]])
G = np.array([[1, -2, 0.5], [3, 1, -1], [-1, 0.5, 2]])
X = np.array([0.75, -1.25, 0.5])
TURN = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]])
FLAT, INF = np.zeros((3, 3)), np.inf


def problem(P, q, G, h, h_lower=-INF, lb=-INF, ub=INF):
    """All have one structure, and so one compilation."""
    rows = np.vstack([G, FLAT])[:3]
    return uq.QP(P, q, rows, np.r_[h, 1, 1][:3], lb=lb, ub=ub, h_lower=h_lower)


def shallow_row(e):
    return problem(FLAT, [-1, -1, 1], [[e, 1, 0]], [1], lb=0), [1 / e, 0, 0]


def narrow_wedge(e):
    return problem(FLAT, [-1, -1, 1], [[1, -1, 0], [e - 1, 1, 0]], [0, 1], lb=0), [1 / e, 1 / e, 0]


def tiny_curvature(e, turn=np.eye(3)):  # noqa: B008
    cost = turn.T @ np.diag([2, e, 1]) @ turn, turn.T @ [-3, -0.01, 0]
    return problem(*cost, [[1, 0, 0], [1, -1, 0]] @ turn, [1, 3]), turn.T @ [1, 0.01 / e, 0]


def turned_curvature(e):
    return tiny_curvature(e, TURN)


def nearly_parallel(e):
    rows, bounds = [[1, 1, 0], [1, 1 + e, 0]], [1, 2, 0]
    return problem(np.eye(3), np.zeros(3), rows, bounds, bounds), [1 - 1 / e, 1 / e, 0]


def thin_slab(e):
    return problem(P, -P @ X - 30 * G[0], [G[0], -G[0]], [3.5, e - 3.5]), X


def large_multipliers(e):
    return problem(P, -P @ X - G.T @ [1, 2, 0.5] / e, G, G @ X), X


def large_solution(e):
    return problem(P * e, -P @ X - G.T @ [1, 2, 0], G, (G @ X + [0, 0, 1]) / e), X / e


def huge_bounds(e):
    return problem(FLAT, -G.T @ [1, 2, 1], G, G @ X, lb=-1 / e, ub=1 / e), X


def big_row_beside_small(e):
    rows, bounds = [[0, 1, 1], [1, 1, 0]], np.array([0.75, 1 / e + 0.25, 1])
    cost = np.diag([0.6 * e, 1, 2]), [-0.1, -2.75, -4]
    return problem(*cost, rows, bounds, bounds - [INF, 0, INF], lb=0), [1 / e, 0.25, 0.5]


@pytest.mark.parametrize(
    ("kind", "least"),
    [
        (shallow_row, 14),
        (narrow_wedge, 6),
        (tiny_curvature, 14),
        (turned_curvature, 9),
        (nearly_parallel, 6),
        (thin_slab, 17),
        (large_multipliers, 14),
        (large_solution, 10),
        (huge_bounds, 18),
        (big_row_beside_small, 12),
    ],
)
def test_solvable_problems_are_solved_and_beyond_reach_no_claim_is_false(kind, least):
    for exponent in range(2, max(least, 11) + 1):
        qp, x = kind(10.0**-exponent)
        solution = uq.solve(qp)
        if exponent > least:  # where rounding the data already moves x
            assert solution.status not in (uq.Status.INFEASIBLE, uq.Status.UNBOUNDED), exponent
            continue
        assert solution.status == uq.Status.SOLVED, exponent
        assert_allclose(solution.x, x, rtol=1e-5, atol=1e-5, err_msg=str(exponent))


@pytest.mark.parametrize("gap", [1e3, 1, 1e-3, 1e-5, 1e-8, 1e-16])
def test_a_narrow_conflict_is_proved_unless_the_test_passes(gap):
    qp = problem(P, [1, -2, 0.5], [[1, -1, 0], [0, 1, -1], [-1, 0, 1]], [0.5, 0.25, -0.75 - gap])
    solution = uq.solve(qp)
    assert solution.status == (uq.Status.INFEASIBLE if gap > 1e-6 else uq.Status.SOLVED)
    assert_claim_holds(Arrays.of(qp), solution)
    assert_allclose(solution.violation, gap, rtol=1e-6, atol=1e-6 * (gap < 1e-6))


@pytest.mark.parametrize("slope", [1e6, 1, 1e-5])
def test_a_gentle_ray_is_found(slope):
    cost = TURN.T @ np.diag([1, 0, 1]) @ TURN, TURN.T @ [1, -slope, 0]
    qp = problem(*cost, [[1, -1, 0]] @ TURN, [1])
    solution = uq.solve(qp)
    assert solution.status == uq.Status.UNBOUNDED
    assert_claim_holds(Arrays.of(qp), solution)


def test_polishing_finds_a_weakly_active_limit_exactly():
    qp = problem(P, -P @ X - 2 * G[0], G[:2], G[:2] @ X, lb=[-3, -1.25, -3])
    assert_allclose(uq.solve(qp, "interior-point").x, X, atol=1e-12)
