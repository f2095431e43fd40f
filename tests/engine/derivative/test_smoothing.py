"""The smoothed derivative against differences of a barrier method written in NumPy."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from benchmarks.differences import central_difference, random_direction
from tests.derivatives import along, assert_close, stacked, total
from tests.helpers import member, mixed, mixed_batch, oracle

BATCH = mixed_batch(4)
DIRECTIONS = stacked(random_direction(qp, seed) for seed, qp in enumerate(BATCH))


def central_point(qp, level):
    """The x that minimises the cost less `level` times the logarithm of every slack."""
    P, q, G, h_lower, h, A, b, lb, ub = Arrays.of(qp)
    C, lower, upper = np.vstack([A, G, np.eye(len(q))]), np.r_[b, h_lower, lb], np.r_[b, h, ub]
    is_fixed = lower == upper
    sides, bounds = np.vstack([C, -C]), np.r_[upper, -lower]
    exists = np.isfinite(bounds) & ~np.tile(is_fixed, 2)
    sides, bounds, free = sides[exists], bounds[exists], scipy.linalg.null_space(C[is_fixed])

    x = np.linalg.lstsq(C[is_fixed], upper[is_fixed])[0]
    widest = np.c_[sides @ free, np.ones(len(sides))]
    inside = scipy.optimize.linprog(
        -np.eye(widest.shape[1])[-1], widest, bounds - sides @ x, bounds=(None, 10)
    )
    x = x + free @ inside.x[:-1]
    for weight in np.r_[np.geomspace(10, level, 60), np.full(60, level)]:
        push = sides.T / (bounds - sides @ x)
        slope, curvature = P @ x + q + weight * push.sum(axis=1), P + weight * push @ push.T
        step = -free @ np.linalg.solve(free.T @ curvature @ free, free.T @ slope)
        x = x + step / max(1, 1.5 * (step @ push).max())
    return x


def path_of(qp, direction, level):
    return lambda t: central_point(jax.tree.map(lambda a, da: a + t * da, qp, direction), level)


@pytest.mark.parametrize("level", [1e-1, 1e-3])
def test_the_derivative_is_that_of_the_central_path_and_the_value_is_exact(level):
    moved = along(BATCH, DIRECTIONS, smoothing=level)
    assert_array_equal(moved.solution.reliable_gradient, True)
    assert_allclose(moved.solution.x, [oracle(qp) for qp in BATCH], atol=1e-5)
    assert_allclose(moved.reverse, jax.vmap(total)(moved.forward), rtol=1e-7)
    for i, qp in enumerate(BATCH):
        x = path_of(qp, member(DIRECTIONS, i), level)
        assert_close(moved.forward.x[i], (x(1e-6) - x(-1e-6)) / 2e-6)


def test_it_tends_to_the_exact_derivative():
    exact = [central_difference(qp, member(DIRECTIONS, i)).x for i, qp in enumerate(BATCH)]
    smoothed = (along(BATCH, DIRECTIONS, smoothing=s).forward.x for s in (1e-3, 1e-6, 1e-9))
    coarse, finer, finest = (np.linalg.norm(x - np.array(exact)) for x in smoothed)
    assert finest < 0.01 * finer < 1e-4 * coarse
    assert finest < 1e-5 * np.linalg.norm(exact)


def test_it_tends_to_the_derivative_of_the_l1_problem():
    batch, rng = mixed_batch(4, infeasible=True), np.random.default_rng(0)
    directions = stacked(random_direction(qp, seed) for seed, qp in enumerate(batch))
    penalty, d_penalty = rng.uniform(0.5, 4, (4, 9)), rng.normal(size=(4, 9))
    moved = along(batch, directions, penalty, d_penalty, smoothing=1e-10)
    assert_allclose(moved.reverse, jax.vmap(total)(moved.forward), rtol=1e-6)
    for i, qp in enumerate(batch):
        expected = central_difference(qp, member(directions, i), 1e-6, penalty[i], d_penalty[i])
        assert_close(moved.forward.x[i], expected.x)


def test_second_derivatives():
    qp, direction = BATCH[0], member(DIRECTIONS, 0)

    def smoothed(t):
        return uq.solve(jax.tree.map(lambda a, da: a + t * da, qp, direction), smoothing=0.01).x

    x = path_of(qp, direction, 0.01)
    assert_close(jax.jit(jax.hessian(smoothed))(0.0), (x(1e-4) - 2 * x(0) + x(-1e-4)) / 1e-8, 1e-4)


def test_an_inactive_limit_gets_a_signal_and_a_missing_interior_is_flagged():
    def x_and_flag(h):
        solution = uq.solve(uq.QP([[1.0]], [0.0], G=[[1.0], [-1.0]], h=h), smoothing=0.01)
        return solution.x[0], solution.reliable_gradient

    h = np.array([[1, np.inf], [1, -1]])
    gradients, flags = jax.jit(jax.vmap(jax.grad(x_and_flag, has_aux=True)))(h)
    # x (x - h) = level on the central path.
    assert_allclose(gradients[0], [(1 - 1 / np.sqrt(1.04)) / 2, 0], rtol=1e-6)
    assert np.isfinite(gradients).all()
    assert_array_equal(flags, [True, False])


@pytest.mark.parametrize("level", [-1, np.nan, [0.1, 0.1]])
def test_a_bad_level_is_refused(level):
    with pytest.raises(ValueError, match="smoothing is"):
        uq.solve(mixed(0), smoothing=level)
