"""The policies of the papers, and their shipped weights."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.papers import osqp_package
from tests.helpers import errors, mixed, mixed_batch, oracle
from training import deep, relaxation
from unrolled_qp.engine.core.preparation import prepare
from unrolled_qp.solvers.solver import SolverState, advance, begin


def parameters_of(solver, qp, steps, skipped=0):
    """What the policy chooses before each step, had it taken `skipped` steps already."""

    def run(qp):
        problem, start = prepare(qp, None, None, None)

        def step(state, _):
            chosen, _ = solver.policy(solver.method.observe(problem, state.method), state.policy)
            return advance(solver, problem, state), chosen

        state, carry = begin(solver, problem, start)
        carry = jax.tree.map(lambda a: a + skipped if a.dtype == jnp.int32 else a, carry)
        return jax.lax.scan(step, SolverState(state, carry), length=steps)[1]

    return jax.tree.map(np.asarray, jax.jit(run)(qp))


def test_each_kind_is_shipped_for_each_of_its_families():
    for kinds, names in ((deep.KINDS, uq.families.__all__), (relaxation.KINDS, relaxation.SIZES)):
        for kind in kinds:
            solvers = [uq.load_solver(f"{kind}/{name}") for name in names]
            assert len({jax.tree.structure(solver) for solver in solvers}) == 1
            assert len({solver.record.seen for solver in solvers}) == len(names)


@pytest.mark.parametrize(
    ("kind", "gain"),
    [("deep-flexqp", 10), ("deep-osqp", 1), ("deep-osqp-rlqp", 10), ("deep-osqp-improved", 10)],
)
def test_shipped_weights_take_fewer_steps_than_the_osqp_package(kind, gain):
    batch, name = uq.families.double_integrator(16, seed=3), f"{kind}/double_integrator"
    solutions = uq.solve_batch(batch, name, eps_abs=1e-3, eps_rel=0, fallback=False)
    assert errors(batch, solutions).max() <= 1e-3
    package = osqp_package.counts(batch, 1e-3, max_iter=4000).steps
    assert gain * solutions.iterations.mean() < package.mean()


@pytest.mark.parametrize("kind", relaxation.KINDS)
def test_learned_relaxation_saves_steps_at_a_size_that_it_never_met(kind):
    batch = uq.families.osqp.random_qp(8, size=70)
    found = uq.evaluate(f"{kind}/random_qp", batch, eps_rel=1e-3, max_iter=20_000, test="osqp")
    usual = osqp_package.steps(batch, adaptive_rho=False, max_iter=20_000)
    assert found[f"{kind}/random_qp"].steps.mean() <= 0.85 * usual.mean()


def test_deep_flexqp_treats_rows_alike_and_solves_problems_of_another_form():
    batch, solver = mixed_batch(8), "deep-flexqp/random_qp_eq"
    order = np.random.default_rng(0).permutation(7)
    rows = {name: np.array(getattr(batch, name))[:, order] for name in ("G", "h", "h_lower")}
    first, second = (uq.solve_batch(b, solver, max_iter=2) for b in (batch, batch.replace(**rows)))
    assert_allclose(second.x, first.x, atol=1e-3)
    assert_allclose(second.z, np.array(first.z)[:, order], atol=1e-2)
    assert_allclose(uq.solve_batch(batch, solver).x, [oracle(qp) for qp in batch], atol=1e-4)


@pytest.mark.parametrize(
    "solver",
    [
        uq.Solver(uq.methods.FlexQP(), uq.policies.DeepFlexQP(network="mlp")),
        uq.Solver(uq.methods.ADMM(), uq.policies.DeepOSQP(variant="scalar", network="lstm")),
    ],
    ids=["deep-flexqp", "deep-osqp"],
)
def test_any_weights_give_bounded_parameters_that_freeze(solver):
    wild = jax.tree.map(lambda weights: 8 * weights, solver)
    chosen = parameters_of(wild, mixed(0), steps=8, skipped=496)
    assert np.all((chosen.alpha > 0) & (chosen.alpha < 2))
    assert np.abs(np.log10(chosen.rho)).max() <= 6.00001
    assert not np.array_equal(chosen.rho[2], chosen.rho[3])
    jax.tree.map(lambda values: assert_array_equal(values[4:], [values[3]] * 4), chosen)


def test_relaxation_changes_every_ten_steps_until_it_freezes():
    solver = uq.Solver(uq.methods.OSQP(), uq.policies.Relaxation(per_row=True))
    chosen = parameters_of(solver, mixed(0), steps=60, skipped=470)
    assert_array_equal(np.flatnonzero(np.diff(chosen.alpha, axis=0).any(axis=1)) + 1, [10, 20])
    assert_allclose(chosen.alpha, 1.6, atol=0.15)
    assert_array_equal(chosen.alpha_x, 1.6)
    assert set(chosen.rho.flat) == {0.1, 100}


def test_flexqp_shows_the_residuals_of_the_paper_and_obeys_a_proposed_mu():
    """Equations 31, 34 and 37, for one step from a point that is not special."""
    rng, method = np.random.default_rng(0), uq.methods.FlexQP()
    G, A = np.eye(3, 4) + np.eye(3, 4, k=1) / 2, np.ones((1, 4))
    qp = uq.QP(np.eye(4), rng.uniform(-1, 1, 4), G, [-1, 0.5, -0.5], A, [1])
    given = method.Parameters(
        jnp.full(3, 0.7), jnp.full(4, 1.3), jnp.asarray(1.6), jnp.full(4, 0.2)
    )

    @jax.jit
    def two_steps(qp):
        problem, start = prepare(qp, None, None, "dense")
        old = method.step(problem, method.init(problem, start), given)
        new = method.step(problem, old, given)
        penalised = method.step(dataclasses.replace(problem, penalty=jnp.full(4, 0.3)), old, given)
        return problem.scaling, old, new, penalised, method.observe(problem, new)

    scaling, old, new, penalised, seen = jax.tree.map(np.asarray, two_steps(qp))
    assert_array_equal(np.r_[scaling.D, scaling.E, scaling.cost], 1)
    x_old, x = old.iterate.point.x, new.iterate.point.x
    C, x_tilde = np.vstack([G, A]), x_old + (x - x_old) / 1.6
    z_tilde = old.z + ((new.y - old.y) / 1.3 + new.z - old.z) / 1.6
    assert_allclose(seen.violations.residual, C @ x - new.s - new.z, atol=1e-12)
    assert_allclose(seen.violations.move, [z_tilde - new.z, new.z - old.z], atol=1e-12)
    s_moves = (C @ x_tilde - z_tilde - new.s)[:3], (new.s - old.s)[:3]
    assert_allclose(seen.inequalities.move, s_moves, atol=1e-12)
    assert (np.abs(new.y).max(), np.abs(penalised.y).max()) == (0.2, 0.3)
