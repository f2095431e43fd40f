"""Kinds of problem whose solution is far from order one, or whose certificate is delicate."""

from fractions import Fraction

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays, proves_unbounded
from tests.helpers import oracle

INF = np.inf
PLACES = [
    "alone",
    "bounded by a row",
    "through an equality",
    "in a row",
    "barely in a row",
    "turned",
]


def small_cost(slope, place, reach):
    """x[0] earns `slope` for each unit down to `-reach`, and x[1] has the optimum 1."""
    P, q, G = np.diag([0.0, 1, 0]), np.array([slope, -1, 0]), np.zeros((1, 3))
    h_lower, h, lb, ub = [-INF], [5], [-reach, -10, -INF], [0, 10, INF]
    if place == "bounded by a row":
        G[0, 0], h_lower, lb[0] = 1, [-reach], -INF
    if place == "through an equality":
        G[0], h_lower, h, lb[0], lb[2] = (1, 0, -1), [0], [0], -INF, -reach
    if place in ("in a row", "barely in a row"):
        G[0] = 1 if place == "in a row" else slope, 1, 0
    if place == "turned":  # curvature ties x[2] to x[0]
        P += np.outer([1, 0, -1], [1, 0, -1])
    return uq.QP(P, q, G, h, lb=lb, ub=ub, h_lower=h_lower)


@pytest.mark.parametrize("solver", ["default", "interior-point"])
@pytest.mark.parametrize("place", PLACES)
def test_one_small_cost_entry_counts(place, solver):
    slopes = 10.0 ** -np.linspace(2, 6 if place == "turned" else 11, 10)
    bounded = uq.solve_batch(uq.stack(small_cost(s, place, 100 / s) for s in slopes), solver)
    has_claim = np.asarray(bounded.status == uq.Status.SOLVED)
    # Rounding x'Px blurs the cost of a turned problem once x is above 1e5.
    assert has_claim[: 3 if place == "turned" else None].all()
    assert_allclose(bounded.objective[has_claim], -100.5, rtol=1e-5)
    unbounded = uq.solve_batch(uq.stack(small_cost(s, place, INF) for s in slopes), solver)
    assert_array_equal(unbounded.status, uq.Status.UNBOUNDED)


def test_a_slope_that_cancels_counts_as_far_as_the_bounds_reach():
    slopes = 10.0 ** -np.arange(3, 9)
    q = np.stack([1 + slopes, -np.ones(6)], axis=1)
    reach = 100 / slopes[:, None] * np.ones(2)
    found = uq.solve_batch(uq.QP(None, q, A=[[1, -1]], b=[0], lb=-reach, ub=reach))
    assert_array_equal(found.status, uq.Status.SOLVED)
    assert_allclose(found.objective, -100, rtol=1e-5)


def dynamics(A, B, horizon):
    """The rows that tie the states to the inputs, which follow them."""
    earlier = scipy.sparse.kron(scipy.sparse.eye(horizon, k=-1), A)
    pushes = scipy.sparse.kron(scipy.sparse.eye(horizon), B)
    rows = scipy.sparse.hstack([scipy.sparse.eye(horizon * len(A)) - earlier, -pushes]).tocsc()
    rows.eliminate_zeros()
    return rows


def unstable_plant(seed, horizon=30):
    """Saturating inputs cannot hold it. The optimum is that of least squares in the inputs."""
    rng = np.random.default_rng(seed)
    A, B, first = np.eye(8) + 0.2 * rng.normal(size=(8, 8)), *rng.normal(size=(2, 8, 2))
    rows, b = dynamics(A, B, horizon), np.r_[5 * A @ first[:, 0], np.zeros(8 * horizon - 8)]
    box = np.r_[np.full(8 * horizon, INF), np.ones(2 * horizon)]
    qp = uq.QP(scipy.sparse.eye(len(box)), np.zeros_like(box), A=rows, b=b, lb=-box, ub=box)

    of_states, of_inputs = np.split(rows.toarray(), [8 * horizon], axis=1)
    effect = scipy.linalg.solve_triangular(of_states, np.c_[-of_inputs, b], lower=True)
    stacked = np.vstack([effect, np.eye(2 * horizon, 2 * horizon + 1)])
    options = {"method": "bvls", "tol": 1e-15, "max_iter": 5000}
    return qp, scipy.optimize.lsq_linear(stacked[:, :-1], -stacked[:, -1], (-1, 1), **options).cost


def test_unstable_plants_are_solved():
    problems, optima = zip(*map(unstable_plant, range(40)), strict=True)
    found = uq.solve_batch(uq.stack(problems))
    assert max(optima) > 1e14
    assert_array_equal(found.status, uq.Status.SOLVED)
    assert_allclose(found.objective, optima, rtol=1e-5)


def test_a_weak_pivot_is_solved():
    small = 10.0 ** -np.arange(4, 12)
    A = np.array([[[2, 0], [1, entry]] for entry in small])
    found = uq.solve_batch(uq.QP(np.eye(2), [0, 0], A=A, b=[2, 3]))
    assert_array_equal(found.status, uq.Status.SOLVED)
    assert_allclose(found.x, np.c_[np.ones(8), 2 / small], rtol=1e-6)


def masses_with_soft_limits(count, horizon=30):
    """Six masses on springs, from states at which their positions must leave [-1, 1]."""
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    forces = np.eye(6)[:, [0, 2, 3]] - np.eye(6)[:, [1, 4, 5]]
    flow = np.block([[np.eye(6, 15, 6)], [springs, 0.02 * springs, forces], [np.zeros((3, 15))]])
    A, B = np.split(scipy.linalg.expm(0.1 * flow)[:12], [12], axis=1)
    positions = scipy.sparse.eye(15 * horizon).tocsr()[: 12 * horizon]
    positions = positions[np.arange(12 * horizon) % 12 < 6]
    first = np.random.default_rng(0).normal(size=(count, 12)) * np.repeat([0.5, 1.2], 6)
    box = np.r_[np.full(12 * horizon, INF), np.full(3 * horizon, 0.5)]
    P = scipy.sparse.diags(np.where(box < INF, 0.2, 2))
    b = np.pad(first, ((0, 0), (0, 12 * horizon - 12)))
    return uq.QP(
        P, np.zeros_like(box), positions, 1, dynamics(A, B, horizon), b, -box, box, h_lower=-1
    )


@pytest.mark.parametrize("weight", [1e3, 1e6, 1e8])
@pytest.mark.parametrize("solver", ["default", "interior-point"])
def test_soft_limits_with_a_high_penalty_are_solved(solver, weight):
    batch = masses_with_soft_limits(24)
    penalty = np.r_[np.full(180, weight), np.full(360, INF)]
    found = jax.device_get(uq.solve_batch(batch, solver, penalty=penalty))
    assert set(found.status) <= {uq.Status.SOLVED, uq.Status.RELAXED}
    assert np.mean(found.status == uq.Status.RELAXED) > 0.5
    if weight == 1e3:
        slowest = found.iterations.argmax()
        assert_allclose(found.x[slowest], oracle(batch[slowest], penalty), atol=1e-4)


def ray_along_rows(rng, n=50, m=60):
    def whole(*shape):
        return rng.integers(-3, 4, shape).astype(float)

    root, G, A, (q, x, ray) = whole(rng.integers(n), n), whole(m, n), whole(10, n), whole(3, n)
    ray[0] = 1
    root[:, 0] -= root @ ray
    A[:, 0] -= A @ ray
    G[:, 0] -= np.maximum(G @ ray, 0)
    q[0] -= q @ ray + 1
    return uq.QP(root.T @ root, q, G, G @ x + 1, A, A @ x)


def ray_beside_big_costs(rng):
    """Slacks cost 1e10. The last two variables earn 0.01 together, and share a row in half."""
    uses = rng.normal(size=(10, 25)) * 10 ** rng.uniform(-2, 2, (10, 25))
    uses *= rng.random((10, 25)) < 0.12
    pair = np.outer(np.eye(10)[0], [1, -1]) * rng.integers(2)
    q = np.r_[rng.random(25), np.full(20, 1e10), -0.02, 0.01]
    rows = np.hstack([uses, np.eye(10), -np.eye(10), pair])
    return uq.QP(None, q, A=rows, b=100 * uses @ rng.random(25), lb=0)


@pytest.mark.parametrize("kind", [ray_along_rows, ray_beside_big_costs])
def test_delicate_rays_are_proved(kind):
    rng = np.random.default_rng(0)
    problems = [kind(rng) for _ in range(48)]
    found = jax.device_get(uq.solve_batch(uq.stack(problems)))
    assert_array_equal(found.status, uq.Status.UNBOUNDED)
    for qp, ray in zip(problems, found.certificate.ray, strict=True):
        assert proves_unbounded(Arrays.of(qp), ray)
    rounding = np.finfo(float).eps * np.abs(found.x).sum(axis=1)
    assert (found.violation <= 1e-6 + rounding).all()
    assert np.abs(found.x).max() < 1e15


def test_when_the_steps_run_out_the_last_iterate_comes_back():
    qp = masses_with_soft_limits(1, horizon=10)[0]
    path = uq.unroll(qp, "default", steps=5, penalty=1000)
    for steps in (1, 3, 5):
        found = uq.solve(qp, max_iter=steps, penalty=1000)
        assert found.status == uq.Status.MAX_ITER
        assert_allclose(found.x, path.x[steps - 1], atol=1e-3)


@pytest.mark.parametrize("solver", ["default", "interior-point"])
def test_the_start_never_comes_back_after_a_step(solver):
    batch, penalty = masses_with_soft_limits(24), np.r_[np.full(180, 1e3), np.full(360, INF)]
    for steps in (1, 10, 51):
        found = uq.solve_batch(batch, solver, penalty=penalty, max_iter=steps)
        assert (np.abs(found.x).max(axis=1) > 0.1).all()


def test_a_gap_below_the_last_digit_of_its_terms_is_claimed_only_if_it_is_true():
    rng, exact = np.random.default_rng(0), np.vectorize(Fraction, otypes=[object])
    roots = rng.normal(size=(64, 6, 4))
    P, b = roots.transpose(0, 2, 1) @ roots, 10 ** rng.uniform(4.5, 5.5, (64, 1))
    batch = uq.QP(P, np.zeros(4), A=np.ones((1, 4)), b=b)
    found = jax.device_get(uq.solve_batch(batch, eps_rel=0))
    is_solved = found.status == uq.Status.SOLVED
    assert (is_solved & (found.objective > 5e9)).any()
    for index in np.flatnonzero(is_solved & found.used_fallback):
        x, y = exact(found.x[index]), exact(found.y[index])
        assert abs(x @ exact(P[index]) @ x + exact(b[index]) @ y) <= 1e-6
