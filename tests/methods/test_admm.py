from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from benchmarks.papers import osqp_package
from tests.helpers import assert_claim_holds, errors, mixed, mixed_batch, oracle
from unrolled_qp.problem.branching import renewed

ADMM, OSQP, OSQPRule = uq.methods.ADMM, uq.methods.OSQP, uq.policies.OSQPRule


@pytest.mark.parametrize(
    ("scaling", "adaptive_rho", "backend"), [(0, False, "dense"), (10, True, None)]
)
def test_osqp_takes_the_steps_of_the_package(scaling, adaptive_rho, backend):
    batch = mixed_batch(3)
    # The package starts at zero, which `unroll` does only if that is within the bounds.
    batch = batch.replace(lb=np.minimum(batch.lb, 0), ub=np.maximum(batch.ub, 0))
    rule = {"rho": 1e-3, "adaptive_rho": adaptive_rho}
    solver = uq.Solver(OSQP(scaling=scaling), OSQPRule(**rule), backend=backend)
    paths = jax.jit(jax.vmap(lambda qp: uq.unroll(qp, solver, steps=110)))(batch)

    settings = rule | {"scaling": scaling, "check_termination": 0}
    updates = 0
    for index, problem in enumerate(Arrays.of(qp, sparse=True) for qp in batch):
        for steps in (1, 2, 7, 60, 110):
            answer, info = osqp_package.run(problem, max_iter=steps, **settings)
            expected = answer._replace(x=answer.x.clip(problem.lb, problem.ub))
            for name, value in expected._asdict().items():
                ours = np.asarray(getattr(paths, name))[index, steps - 1]
                assert_allclose(ours, value, atol=1e-8, rtol=0)
        updates += info.rho_updates
    assert (updates > 0) == adaptive_rho


@pytest.mark.parametrize("name", ["random_qp_eq", "huber"])
def test_step_counts_by_its_own_test_are_those_of_the_package(name):
    batch = getattr(uq.families, name)(16, bounds="box")
    ours = uq.evaluate("osqp", batch, eps_abs=1e-3, eps_rel=1e-3, test="osqp")["osqp"]
    assert ours.is_solved.all()
    assert_allclose(np.median(ours.steps), np.median(osqp_package.steps(batch)), rtol=0.25)


class Diagonal(uq.policies.Policy):
    """Other parameters for each row, and in each of the first three steps."""

    method: ClassVar = ADMM
    rho: jax.Array
    alpha: jax.Array

    def init(self, observation):
        return jnp.int32(0)

    def __call__(self, observation, steps):
        now = jnp.minimum(steps, 2)
        return ADMM.Parameters(self.rho[now], self.alpha[now], jnp.asarray(1.3)), steps + 1


def relaxed_admm(P, q, G, h_lower, h, policy, steps):
    x, z, y = np.zeros(len(q)), np.zeros(len(h)), np.zeros(len(h))
    for step in range(steps):
        rho, alpha = np.array(policy.rho)[min(step, 2)], np.array(policy.alpha)[min(step, 2)]
        matrix = P + 1e-6 * np.eye(len(q)) + G.T @ (rho[:, None] * G)
        x_tilde = np.linalg.solve(matrix, 1e-6 * x - q + G.T @ (rho * z - y))
        relaxed = alpha * (G @ x_tilde) + (1 - alpha) * z
        x, z = 1.3 * x_tilde - 0.3 * x, np.clip(relaxed + y / rho, h_lower, h)
        y = y + rho * (relaxed - z)
    return np.r_[x, y]


def test_admm_and_its_derivative_follow_the_definition_through_a_kept_factor():
    rng = np.random.default_rng(0)
    P, q, G = np.eye(4), 3 * rng.normal(size=4), rng.normal(size=(6, 4))
    bounds = np.full(6, -0.4), np.full(6, 0.6)
    policy = Diagonal(*map(jnp.asarray, rng.uniform(0.3, 1.9, (2, 3, 6))))
    direction, weights = jax.tree.map(jnp.cos, policy), rng.normal(size=10)

    def ours(policy):
        solver = uq.Solver(OSQP(scaling=0), policy)
        path = uq.unroll(uq.QP.from_ranges(P, q, G, *bounds), solver, steps=8)
        return jnp.append(path.x[-1], path.z[-1]) @ weights

    def expected(shift):
        moved = jax.tree.map(lambda at, along: at + shift * along, policy, direction)
        return relaxed_admm(P, q, G, *bounds, moved, steps=8) @ weights

    value, gradient = jax.jit(jax.value_and_grad(ours))(policy)
    slope = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(direction)))
    assert_allclose(value, expected(0), atol=1e-10)
    assert_allclose(slope, (expected(1e-6) - expected(-1e-6)) / 2e-6, rtol=1e-6)


def test_work_is_skipped_unless_some_problem_of_a_batch_needs_it():
    calls = []

    def one(is_due):
        return renewed(is_due, lambda: jax.debug.callback(lambda: calls.append(1)) or 1.0, 0.0)

    run = jax.jit(jax.vmap(jax.vmap(one)))
    for flags, count in (([[False, False]], 0), ([[False, True]], 1)):
        assert_array_equal(run(np.array(flags)), flags)
        jax.effects_barrier()
        assert len(calls) == count


def test_superadmm_solves_in_a_few_steps():
    batch = mixed_batch(24)
    solutions = uq.solve_batch(batch, "superadmm", eps_rel=0)
    assert errors(batch, solutions).max() <= 1e-6
    assert np.median(solutions.iterations) < 25


@pytest.mark.slow
def test_osqp_solves_the_l1_problem():
    batch = mixed_batch(8, infeasible=True)
    solutions = uq.solve_batch(batch, "osqp", eps_abs=1e-8, penalty=2.0, fallback=False)
    assert_array_equal(solutions.status, uq.Status.RELAXED)
    assert_allclose(solutions.x, [oracle(qp, 2.0) for qp in batch], atol=1e-5)


def test_osqp_notices_early_that_there_is_no_solution():
    absent = {"h": np.inf, "h_lower": -np.inf, "lb": -np.inf, "ub": np.inf}
    unbounded = mixed(0).replace(P=np.zeros((8, 8)), **absent)
    statuses = uq.Status.SOLVED, uq.Status.INFEASIBLE, uq.Status.UNBOUNDED
    for qp, status in zip((mixed(0), mixed(0, infeasible=True), unbounded), statuses, strict=True):
        solution = uq.solve(qp, "osqp")
        assert (solution.status, solution.used_fallback) == (status, status != uq.Status.SOLVED)
        assert solution.iterations < 300
        assert_claim_holds(Arrays.of(qp), solution)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: OSQP(scaling=-1), "scaling is -1"),
        (lambda: OSQPRule(alpha=2), "alpha is 2"),
        (lambda: OSQPRule(rho=0), "rho is 0"),
        (lambda: OSQPRule(adaptive_rho_interval=0), "interval is 0"),
        (lambda: uq.policies.IRWARule(eta=10), "eta is 10.0. Give a number between 0 and 1"),
        (lambda: uq.policies.ADALRule(rho="1"), "rho is '1'"),
        (lambda: uq.policies.RLQP(interval=0), "interval is 0"),
        (lambda: uq.policies.RLQP(alpha=np.nan), "alpha is nan"),
        (lambda: uq.policies.DeepOSQP(variant="vector"), "improved"),
        (lambda: uq.policies.DeepFlexQP(network="gru"), "lstm"),
    ],
)
def test_bad_settings_raise(build, message):
    with pytest.raises(ValueError, match=message):
        build()
