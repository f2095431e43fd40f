import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from tests.helpers import assert_claim_holds, errors, member, mixed, mixed_batch, oracle

both = pytest.mark.parametrize("name", ["irwa", "adal"])


def on(backend, name):
    return dataclasses.replace(uq.load_solver(name), backend=backend)


@both
@pytest.mark.parametrize("backend", [None, "cg"])
def test_the_l1_problem_has_the_solution_that_clarabel_finds(name, backend):
    batch, penalty = mixed_batch(8, infeasible=True), np.linspace(0.5, 4, 9)
    solutions = uq.solve_batch(batch, on(backend, name), penalty=penalty, eps_abs=1e-7)
    assert not solutions.used_fallback.any()
    assert_array_equal(solutions.status, uq.Status.RELAXED)
    assert_allclose(solutions.x, [oracle(qp, penalty) for qp in batch], atol=1e-5)


@both
def test_random_problems_are_solved_without_the_fallback(name):
    batch = uq.families.random_qp_eq(24, seed=3)
    solutions = uq.solve_batch(batch, name, eps_abs=1e-3, eps_rel=0)
    assert not solutions.used_fallback.any()
    assert errors(batch, solutions).max() <= 1e-3


@pytest.mark.parametrize("name", ["irwa", "interior-point-ppo"])
@pytest.mark.slow
def test_a_method_determines_every_status_by_itself(name):
    absent = {"h": np.inf, "h_lower": -np.inf, "lb": -np.inf, "ub": np.inf}
    unbounded = mixed(0).replace(P=np.zeros((8, 8)), **absent)
    batch = uq.stack([mixed(4), mixed(4, infeasible=True), unbounded])
    found = jax.jit(jax.vmap(lambda qp: uq.solve(qp, name, fallback=False)))(batch)
    assert_array_equal(found.status, [uq.Status.SOLVED, uq.Status.INFEASIBLE, uq.Status.UNBOUNDED])
    for index, qp in enumerate(batch):
        assert_claim_holds(Arrays.of(qp), member(found, index))
    assert_allclose(found.x[1], oracle(batch[1], 1e4), atol=1e-4)


def test_irwa_takes_the_reweighted_least_squares_steps_of_its_definition():
    """On data that equilibration leaves alone, and with penalties below the first weights."""
    q, c, weight, epsilon = np.array([1.0, -1.0]), np.array([1.0, 0.0]), 0.7, 1.0
    C, x, expected = np.array([[1.0, 1.0], [1.0, -1.0]]), np.zeros(2), []
    for _ in range(6):
        t = C @ x + c
        v = np.array([max(t[0], 0), t[1]])
        smoothed = np.hypot(v, [max(epsilon, -2 * t[0]), epsilon])
        W = np.diag(weight / smoothed)
        step = np.linalg.solve(np.eye(2) + C.T @ W @ C, -(x + q + C.T @ W @ v))
        epsilon *= 0.6 if (np.abs(C @ step) <= 0.3 * smoothed ** (4 / 3)).all() else 1
        expected.append(x := x + step)

    policy = uq.policies.IRWARule(threshold=0.3, equality_price=1, inequality_price=1)
    qp = uq.QP(np.eye(2), q, G=C[:1], h=-c[:1], A=C[1:], b=-c[1:])
    path = uq.unroll(qp, uq.Solver(uq.methods.IRWA(), policy), steps=6, penalty=weight)
    assert_allclose(path.x, expected, atol=1e-7)


@pytest.mark.parametrize("backend", [None, "cg"])
def test_irwa_unrolls_to_the_derivative_of_the_solution(backend):
    qp, solver = mixed(1, infeasible=True), on(backend, "irwa")
    weights = np.random.default_rng(0).normal(size=8)

    def unrolled(q):
        return uq.unroll(qp.replace(q=q), solver, steps=150, penalty=2.0).x[-1] @ weights

    def exact(q):
        return oracle(qp.replace(q=q), 2.0) @ weights

    differences = [(exact(qp.q + h) - exact(qp.q - h)) / 2e-4 for h in 1e-4 * np.eye(8)]
    assert_allclose(jax.jit(jax.grad(unrolled))(qp.q), differences, atol=1e-3)


def test_conjugate_gradients_leave_the_checks_the_fallback_and_the_derivative_direct():
    solver = dataclasses.replace(on("cg", "adal"), budget=3)

    def total(qp, solver):
        solution = uq.solve(qp, solver)
        return jnp.sum(solution.x), solution

    gradient_of = jax.jit(jax.grad(total, has_aux=True))
    gradient, solution = gradient_of(mixed(0), solver)
    assert (solution.status, solution.used_fallback) == (uq.Status.SOLVED, True)
    assert_allclose(gradient.q, gradient_of(mixed(0), None)[0].q, atol=1e-6)
    indefinite = mixed(0).replace(P=np.eye(8) + 2 * np.eye(8)[::-1])
    assert gradient_of(indefinite, solver)[1].status == uq.Status.INVALID
