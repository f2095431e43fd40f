"""Batches that the active-set method solves first, from a factor that their problems share."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from benchmarks.known_statuses import STATUSES, known
from tests.helpers import assert_claim_holds, errors, member, mixed, oracle, scattered
from training import applications
from unrolled_qp.engine.fused import direct
from unrolled_qp.learn.data import dataset, effort

IN_LANES = {"max_iter": 1050}  # which is the default, but keeps to the solver's own steps


def with_costs(qp, count=24, spread=1.0):
    noise = np.random.default_rng(0).normal(size=(count, qp.q.size))
    return qp.replace(q=np.asarray(qp.q) + spread * noise)


def dense_and_varying():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(24, 30, 30)) * rng.choice([1, 30], (24, 1, 30))
    P, G = roots @ roots.mT + np.eye(30), rng.normal(size=(90, 30))
    return uq.QP(P, 10 * rng.normal(size=(24, 30)), G, np.ones(90))


BATCHES = {
    "dense": lambda: with_costs(mixed(0)),
    "sparse": lambda: with_costs(uq.families.oscillating_masses(1)[0], spread=0.3),
    "control": lambda: uq.families.double_integrator(24, bounds="box"),
    "varying": dense_and_varying,
}


def share_by_active_set(batch, solver="default", penalty=None):
    (examples,) = (own.examples for own in dataset.batches_of(batch, penalty))
    return effort.run(uq.load_solver(solver), examples, None).trace.attempts["is_solved"].mean()


@pytest.mark.parametrize("name", BATCHES)
def test_a_shared_factor_gives_the_answers_of_the_lanes(name):
    batch = BATCHES[name]()
    found, expected = uq.solve_batch(batch), uq.solve_batch(batch, **IN_LANES)
    assert share_by_active_set(batch) > 0.8
    assert errors(batch, found, eps_rel=1e-9).max() <= 1e-6
    assert_allclose(found.objective, expected.objective, rtol=1e-6, atol=1e-6)
    assert_array_equal(found.reliable_gradient, expected.reliable_gradient)


def test_soft_rows_and_warm_starts_share_the_factor_too():
    batch = with_costs(mixed(0, infeasible=True))
    found = uq.solve_batch(batch, penalty=0.7)
    assert share_by_active_set(batch, penalty=0.7) == 1
    assert_array_equal(found.status, uq.Status.RELAXED)
    assert_allclose(found.x[5], oracle(batch[5], 0.7), atol=1e-5)
    assert_array_equal(uq.solve_batch(batch, penalty=0.7, warm_start=found).iterations, 0)


@pytest.mark.parametrize("name", BATCHES)
def test_no_answer_depends_on_the_threads_or_on_other_problems_vectors(name, monkeypatch):
    batch = BATCHES[name]()
    expected, q = uq.solve_batch(batch), np.array(batch.q)
    q[0, 0], q[7] = np.nan, 50 * q[7]
    monkeypatch.setattr(direct, "cores", lambda: 1)
    order = np.r_[0, len(q) - 1 : 0 : -1]
    found, is_same = uq.solve_batch(batch.replace(q=q)[order]), ~np.isin(order, (0, 7))
    assert found.status[0] == uq.Status.INVALID
    jax.tree.map(assert_array_equal, member(found, is_same), member(expected, order[is_same]))


@pytest.mark.parametrize("status", STATUSES)
def test_each_claim_holds_whatever_the_status(status):
    for seed in range(10):
        qp = uq.QP(**known(seed, status, 9, 12, 4, slope=1).arrays)
        batch = with_costs(qp, count=16, spread=1e-3 * (seed % 2))
        found = uq.solve_batch(batch)
        assert_array_equal(found.status, uq.solve_batch(batch, **IN_LANES).status)
        assert_claim_holds(Arrays.of(batch[3]), member(found, 3))


@pytest.mark.parametrize(
    "problem",
    [
        {"P": np.eye(2), "q": [0, 1], "lb": 0},
        {"P": np.eye(2), "q": [-1, -1], "G": [[1, 1], [2, 2]], "h": [1, 2]},
        {"P": np.eye(2), "q": [1, 1], "A": [[1, 0]], "b": [0], "G": [[-1, 0]], "h": [0]},
        {"P": [[1, 1], [1, 1]], "q": [-1, -1], "lb": -5, "ub": 5},
        {"P": scipy.sparse.diags([1.0] * 30 + [0]), "q": [-1] * 30 + [0], "lb": -3, "ub": 3},
    ],
    ids=["weakly active", "repeated row", "equality and row", "flat direction", "flat variable"],
)
def test_no_gradient_is_called_reliable_at_a_kink_or_without_uniqueness(problem):
    found = uq.solve_batch(uq.stack([uq.QP(**problem)] * 16))
    assert_array_equal(found.status, uq.Status.SOLVED)
    assert not found.reliable_gradient.any()


def test_the_gradient_through_a_shared_factor_is_that_through_the_lanes():
    batch = BATCHES["dense"]()

    def gradient(**options):
        def loss(q):
            return jax.vmap(lambda q: uq.solve(mixed(0).replace(q=q), **options).x)(q).var()

        return jax.jit(jax.grad(loss))(batch.q)

    assert np.abs(gradient()).max() > 1e-4
    assert_allclose(gradient(), gradient(**IN_LANES), atol=1e-8)


def alike(count=64):
    """Sparse problems whose matrices vary, and whose active sets hardly do."""
    qp, rng = scattered(150, per_row=1), np.random.default_rng(0)
    values = np.asarray(qp.P.values) * rng.uniform(0.99, 1.01, (count, 1))
    return with_costs(qp, count, spread=0.01).replace(P=qp.P.with_values(values))


def test_a_large_batch_goes_on_from_its_typical_active_set(monkeypatch):
    batch = alike()
    found, expected = uq.solve_batch(batch), uq.solve_batch(batch, **IN_LANES)
    assert (share_by_active_set(batch), share_by_active_set(batch[:63])) == (1, 0)
    assert found.iterations.mean() < expected.iterations.mean() / 2
    assert errors(batch, found, eps_rel=1e-9).max() <= 1e-6
    assert_allclose(jax.jit(lambda b: jax.vmap(uq.solve)(b).objective)(batch), found.objective)

    monkeypatch.setattr(direct, "cores", lambda: 1)
    jax.tree.map(assert_array_equal, uq.solve_batch(batch), found)
    q = np.array(batch.q)
    q[4], q[12] = np.nan, -q[12]  # which are pilots
    changed, is_same = uq.solve_batch(batch.replace(q=q)), ~np.isin(np.arange(64), (4, 12))
    assert changed.status[4] == uq.Status.INVALID
    assert_allclose(changed.x[is_same], found.x[is_same], atol=1e-7)


def test_pilots_leave_no_trace_where_the_active_sets_differ():
    batch = uq.families.svm(64)
    found = uq.solve_batch(batch)
    assert share_by_active_set(batch) == 0
    jax.tree.map(assert_array_equal, found[:32], uq.solve_batch(batch[:32]))


def test_a_crossover_finishes_what_flexqp_leaves_of_degenerate_problems():
    rng = np.random.default_rng(5)
    draw = applications.cheapest_flow(rng, 50)
    batch = uq.stack(uq.QP(**draw()) for _ in range(48))
    found, alone = uq.solve_batch(batch), uq.solve_batch(batch, **IN_LANES)
    assert found.used_fallback.sum() < alone.used_fallback.sum() / 2
    assert errors(batch, found, eps_rel=1e-9).max() <= 1e-6
    slow = batch[int(np.argmax(alone.used_fallback & ~found.used_fallback))]
    for one in uq.solve(slow), jax.jit(uq.solve)(slow):
        assert (one.status, one.used_fallback) == (uq.Status.SOLVED, False)


def test_other_solvers_and_small_batches_take_their_own_steps():
    batch = BATCHES["dense"]()
    assert share_by_active_set(batch[:15]) == share_by_active_set(batch, "fast/random_qp") == 0
    steps = uq.solve_batch(batch, **IN_LANES).iterations
    assert_array_equal(steps[:15], uq.solve_batch(batch[:15]).iterations)


def test_a_stochastic_solver_takes_the_same_steps_in_the_kernel_as_in_jax():
    noisy, batch = uq.load_solver("default").stochastic(0.2), uq.stack([mixed(0)] * 8)
    in_jax = uq.Solver(noisy.method, noisy.policy, posterior=noisy.posterior, backend="native")
    options = {"key": jax.random.key(0), "max_iter": 2, "fallback": False}
    expected = uq.solve_batch(batch, in_jax, **options).x
    mapped = jax.jit(lambda batch: uq.solve_batch(batch, noisy, **options).x)
    assert "unrolled_qp_solve" in mapped.lower(batch).as_text()
    assert np.ptp(expected, axis=0).max() > 1e-2
    assert_allclose(
        [uq.solve_batch(batch, noisy, **options).x, mapped(batch)], [expected] * 2, atol=1e-3
    )
