from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from tests.helpers import errors, mixed_batch, oracle
from unrolled_qp.engine.core.preparation import prepare
from unrolled_qp.methods import flexqp

solvers = pytest.mark.parametrize("solver", ["flexqp", "interior-point"])
PENALTIES = [0.3, 20.0, np.array([1, 2, np.inf, 0.1, 5, 1, 1, np.inf, 0.5])]


class Constant(uq.policies.Policy):
    method: ClassVar = flexqp.FlexQP
    sigma: float = 0.7
    rho: float = 1.3
    alpha: float = 1.6

    def __call__(self, observation, carry):
        sigma = jnp.full_like(observation.inequalities.slack, self.sigma)
        return flexqp.Parameters(sigma, jnp.full(1, self.rho), jnp.asarray(self.alpha)), None


def algorithm_1(P, q, G, h, A, b, mu, sigma, rho, alpha, steps):
    """The paper's iteration, letter for letter, with relaxed values in the dual updates."""
    C, (m, n), p = np.vstack([G, A]), G.shape, len(b)
    x, s, w, z, y = np.zeros(n), np.maximum(h, 0), np.zeros(m), np.zeros(m + p), np.zeros(m + p)
    d = np.r_[np.full(m, 1 / sigma), np.zeros(p)] + 1 / rho
    K = np.block([[P + 1e-6 * np.eye(n), C.T], [C, -np.diag(d)]])
    for _ in range(steps):
        rhs = np.r_[1e-6 * x - q, np.r_[h - s + w / sigma, b] + z - y / rho]
        x_tilde, nu = np.split(np.linalg.solve(K, rhs), [n])
        s_hat = alpha * (s - w / sigma - nu[:m] / sigma) + (1 - alpha) * s
        z_hat = alpha * (z - y / rho + nu / rho) + (1 - alpha) * z
        x = alpha * x_tilde + (1 - alpha) * x
        s = np.maximum(s_hat + w / sigma, 0)
        z = np.sign(z_hat + y / rho) * np.maximum(np.abs(z_hat + y / rho) - mu / rho, 0)
        w, y = w + sigma * (s_hat - s), y + rho * (z_hat - z)
        yield x


def test_flexqp_takes_the_steps_of_the_paper():
    rng = np.random.default_rng(0)
    C = rng.uniform(-1, 1, (6, 5)) / 2 + np.eye(6, 5) + np.eye(6, 5, k=-5)
    C /= np.abs(C).max(axis=1, keepdims=True)
    data = (np.eye(5), rng.uniform(-1, 1, 5), C[:4], rng.normal(size=4) - 1, C[4:], np.ones(2))
    qp = uq.QP(*data)
    scaling = prepare(qp, None, None, "dense").problem.scaling
    assert_array_equal(np.r_[scaling.D, scaling.E, scaling.cost], 1)

    path = uq.unroll(qp, uq.Solver(uq.methods.FlexQP(), Constant()), steps=30, penalty=0.8)
    assert_allclose(path.x, list(algorithm_1(*data, 0.8, 0.7, 1.3, 1.6, 30)), atol=1e-12)
    assert path.violation[-1] > 0.1


@solvers
def test_feasible_problems_match_an_independent_solver(solver):
    batch = mixed_batch(24)
    solutions = uq.solve_batch(batch, solver, eps_abs=1e-9, eps_rel=0, fallback=False)
    assert_array_equal(solutions.status, uq.Status.SOLVED)
    assert errors(batch, solutions).max() <= 1e-9
    assert_allclose(solutions.x, [oracle(qp) for qp in batch], atol=1e-6)
    assert ((solutions.x >= batch.lb) & (solutions.x <= batch.ub)).all()


@solvers
@pytest.mark.parametrize("penalty", PENALTIES)
def test_infeasible_problems_match_the_l1_relaxation(solver, penalty):
    batch = mixed_batch(24, infeasible=True)
    options = {"eps_abs": 1e-9, "eps_rel": 0, "penalty": penalty, "fallback": False}
    solutions = uq.solve_batch(batch, solver, **options)
    assert_array_equal(solutions.status, uq.Status.RELAXED)
    assert_allclose(solutions.x, [oracle(qp, penalty) for qp in batch], atol=1e-6)
    for qp, x, violation in zip(batch, np.array(solutions.x), solutions.violation, strict=True):
        p = Arrays.of(qp)
        outside = np.r_[p.G @ x - p.h, p.h_lower - p.G @ x, np.abs(p.A @ x - p.b)]
        assert_allclose(violation, outside.clip(0).sum())


@solvers
def test_a_penalty_above_the_multipliers_is_exact(solver):
    batch = mixed_batch(24)
    solutions = uq.solve_batch(batch, solver, eps_abs=1e-9, penalty=1e4, fallback=False)
    assert_array_equal(solutions.status, uq.Status.SOLVED)
    assert_allclose(solutions.x, [oracle(qp) for qp in batch], atol=1e-6)


@pytest.mark.parametrize(
    "solver", ["flexqp", "interior-point", uq.Solver(uq.methods.FlexQP(), Constant())]
)
def test_multipliers_never_exceed_the_penalty(solver):
    batch = mixed_batch(8, infeasible=True)
    run = jax.jit(jax.vmap(lambda qp, mu: uq.unroll(qp, solver, steps=20, penalty=mu), (0, None)))
    for penalty in PENALTIES:
        penalty = np.broadcast_to(penalty, 9)
        path = run(batch, penalty)
        share = np.abs(np.concatenate([path.z, path.y], axis=-1)) / penalty
        assert 0.99 < share.max() <= 1


@pytest.mark.parametrize("backend", ["sparse", "dense"])
@pytest.mark.parametrize("name", ["flexqp", "interior-point"])
def test_the_back_ends_give_the_same_solutions(name, backend):
    batch, native = mixed_batch(24), uq.load_solver(name)
    other = uq.Solver(native.method, native.policy, backend=backend)
    expected, solutions = (
        uq.solve_batch(batch, solver, eps_abs=1e-9, eps_rel=0, fallback=False)
        for solver in (native, other)
    )
    assert_array_equal(solutions.status, uq.Status.SOLVED)
    assert_allclose(solutions.x, expected.x, atol=1e-7)
