import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from tests.helpers import errors


def fixed(*decay):
    policy = uq.policies.FixedDecay(**dict(zip("xyz", decay, strict=True)))
    return uq.Solver(uq.methods.RegularisedInteriorPoint(), policy, budget=300)


def by_the_paper(Q, q, A, b, G, d, decay, steps):
    """Algorithm 2.1, with the unreduced system of equation 9."""
    (m, n), p, zeros = A.shape, len(G), np.zeros
    cuts = np.cumsum([n, p, m])
    point = centre = np.r_[zeros(n), np.maximum(d, 1), zeros(m), 1 / np.maximum(d, 1)]
    delta, nu, k, path = np.array([1.0, 10, 10]), 1.0, 0, []

    def residual():
        (x, s, y, z), (dx, _, dy, dz) = np.split(point, cuts), np.split(point - centre, cuts)
        dual = Q @ x + q + A.T @ y + G.T @ z + delta[0] * dx
        return np.r_[dual, s * z - nu, A @ x - b - delta[1] * dy, G @ x - d + s - delta[2] * dz]

    epsilon = 0.01 * np.linalg.norm(residual())
    for _ in range(steps):
        _, s, _, z = np.split(point, cuts)
        matrix = np.block(
            [
                [Q + delta[0] * np.eye(n), zeros((n, p)), A.T, G.T],
                [zeros((p, n)), np.diag(z), zeros((p, m)), np.diag(s)],
                [A, zeros((m, p)), -delta[1] * np.eye(m), zeros((m, p))],
                [G, np.eye(p), zeros((p, m)), -delta[2] * np.eye(p)],
            ]
        )
        step = np.linalg.solve(matrix, -residual())
        _, ds, _, dz = np.split(step, cuts)
        point = point + step * 0.99 / max(*-ds / s, *-dz / z, 0.99)
        path.append(point[:n])
        if np.linalg.norm(residual()) <= epsilon:
            centre, delta, nu = point, delta * decay, min(0.2 * nu, nu**1.5)
            epsilon, k = 0.5 * 0.98**k * epsilon, k + 1
    assert 3 < k < 6  # several subproblems, and no floor yet
    return path


def test_the_steps_are_the_papers_in_the_callers_units():
    rng, decay = np.random.default_rng(0), (0.3, 0.1, 0.2)
    W, A, G = 10 * rng.normal(size=(2, 5)), rng.normal(size=(2, 5)) / 8, 5 * rng.normal(size=(9, 5))
    q, b, d = rng.normal(size=5), rng.normal(size=2), 3 * rng.normal(size=9)
    path = uq.unroll(uq.QP(W.T @ W, q, G, d, A, b), fixed(*decay), steps=12)
    assert_allclose(path.x, by_the_paper(W.T @ W, q, A, b, G, d, decay, 12), atol=1e-7)


@pytest.mark.slow
def test_the_learned_factors_beat_the_papers_best_fixed_ones():
    batch = uq.families.ill_conditioned(128, seed=1)
    learned, best = (
        uq.solve_batch(batch, s) for s in ("interior-point-ppo", fixed(0.15, 0.1, 0.1))
    )
    assert errors(batch, learned, eps_rel=1e-9).max() <= 1e-6
    assert learned.used_fallback.sum() <= best.used_fallback.sum()
    assert learned.iterations.sum() < best.iterations.sum()


def test_the_generator_is_singular_and_redundant_but_solvable():
    batch = uq.families.ill_conditioned(16, size=20, shared_pattern=False)
    assert_array_equal(uq.solve_batch(batch).status, uq.Status.SOLVED)
    P, _, G, _, h, A, b, _, _ = Arrays.of(batch[0])
    assert np.linalg.matrix_rank(P) <= 10
    assert 1e9 < np.diag(P).max() / np.diag(P)[np.diag(P) > 0].min() < 1e23
    for rows, least, most in ((np.c_[A, b], 4, 10), (np.c_[G, h], 40, 100)):
        distinct = len(np.unique(rows, axis=0))
        assert least <= distinct <= most
        assert len(rows) == distinct + distinct // 2
    with pytest.raises(ValueError, match="condition is 1000"):
        uq.families.ill_conditioned(1, condition=1000)
