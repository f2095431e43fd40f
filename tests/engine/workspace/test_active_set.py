"""The active-set method behind a workspace: right whatever came before, and quick on repeats."""

import numpy as np
import pytest
import scipy.sparse

import unrolled_qp as uq
from benchmarks.accuracy import Arrays, error
from benchmarks.known_statuses import known_problems
from benchmarks.sequence_data import FOLDER, STORED, as_arrays, sequence
from tests.helpers import assert_claim_holds, oracle
from tests.kernel.builds import require
from tests.planted import M, P, disturbed, planted

NO_CLAIM = uq.Status.MAX_ITER, uq.Status.NUMERICAL_ERROR
SPARE = 60  # variables, which make a small problem's dense factor dearer than its sparse one


def for_dense_factor(arrays):
    return arrays


def for_sparse_factor(arrays):
    """With spare variables that stay at zero. Every entry of the old matrices is stored."""

    def stored(matrix):
        rows, columns = np.indices(matrix.shape).reshape(2, -1)
        return scipy.sparse.coo_array((matrix.ravel(), (rows, columns)), matrix.shape)

    wider = {"P": scipy.sparse.block_diag([stored(arrays["P"]), scipy.sparse.eye(SPARE)], "csc")}
    for name in "GA":
        nothing = scipy.sparse.coo_array((len(arrays[name]), SPARE))
        wider[name] = scipy.sparse.hstack([stored(arrays[name]), nothing], "csc")
    for name, filler in {"q": 0, "lb": -np.inf, "ub": np.inf}.items():
        wider[name] = np.r_[arrays[name], np.full(SPARE, filler)]
    return arrays | wider


each_factor = pytest.mark.parametrize("form", [for_dense_factor, for_sparse_factor])


def mpc(horizon, state):
    """A double integrator with bounded inputs and speeds. x holds the inputs, then the states."""
    step, push = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    stages, later = scipy.sparse.eye(horizon), scipy.sparse.eye(horizon, k=-1)
    of_states = scipy.sparse.eye(2 * horizon) - scipy.sparse.kron(later, step)
    limits = np.r_[np.ones(horizon), np.tile([np.inf, 1.5], horizon)]
    return {
        "P": scipy.sparse.diags(np.r_[np.full(horizon, 0.1), np.ones(2 * horizon)], format="csc"),
        "q": np.zeros(3 * horizon),
        "A": scipy.sparse.hstack([-scipy.sparse.kron(stages, push), of_states], "csc"),
        "b": np.r_[step @ state, np.zeros(2 * horizon - 2)],
        "lb": -limits,
        "ub": limits,
    }


@each_factor
def test_no_claim_is_wrong_in_odd_units_whatever_was_solved_before(form):
    problems = known_problems(600, (8, 10, 3))
    workspace, claims = uq.Workspace(form(problems[0].arrays)), 0
    for arrays, status, objective, unit in problems:
        found = workspace.solve(**form(arrays))
        if found.status not in NO_CLAIM:
            claims += 1
            assert found.status == status
            assert not abs(found.objective - objective) > 1e-4 * (unit + abs(objective))
    assert claims >= 0.99 * len(problems)


@each_factor
def test_vectors_that_jump_between_degenerate_infeasible_and_unbounded(form):
    statuses = set()
    for seed in range(40):
        first, rng = planted(seed).arrays, np.random.default_rng(seed)
        workspace = uq.Workspace(form(first))
        for other in rng.integers(1000, size=8):
            donor = disturbed(seed if rng.random() < 0.3 else other).arrays
            names = [["q"], ["lb", "ub"], ["h", "h_lower"], []][rng.integers(4)]
            arrays = form(first | {name: donor[name] for name in names})
            found = workspace.solve(**arrays)
            assert found.status == uq.Workspace(arrays, "interior-point").solve().status
            assert_claim_holds(Arrays(**arrays), found)
            statuses.add(found.status)
    assert statuses == {uq.Status.SOLVED, uq.Status.INFEASIBLE, uq.Status.UNBOUNDED}


@each_factor
def test_soft_rows_become_violated_and_satisfied_again_without_the_other_solvers(form):
    rng, statuses = np.random.default_rng(0), set()
    first = planted(3).arrays
    first["P"] = first["P"] + np.eye(len(first["q"]))
    workspace = uq.Workspace(form(first), penalty=1.0, fallback=False)
    workspace.solve()
    for _ in range(40):
        shift, penalty = rng.choice([0, 1]) * rng.normal(size=M), 10 ** rng.uniform(-1, 3, M + P)
        arrays = first | {name: first[name] + shift for name in ("h", "h_lower")}
        found = workspace.solve(**form(arrays), penalty=penalty)
        expected = oracle(uq.QP(**arrays), penalty)
        np.testing.assert_allclose(found.x[: len(expected)], expected, atol=1e-5)
        statuses.add(found.status)
    assert statuses == {uq.Status.SOLVED, uq.Status.RELAXED}


@pytest.mark.parametrize("horizon", [4, 40])
def test_an_active_set_that_stays_costs_one_step_even_if_its_limits_move(horizon):
    problem = mpc(horizon, [4, 0])
    workspace = uq.Workspace(problem)
    first = workspace.solve()
    assert first.x[0] == -1
    moved = workspace.solve(lb=1.0001 * problem["lb"])
    assert (moved.status, moved.x[0], moved.iterations) == (uq.Status.SOLVED, -1.0001, 1)
    assert workspace.solve().iterations == 0


def test_a_long_loop_does_not_drift_from_fresh_solves():
    rng, state, horizon = np.random.default_rng(0), np.array([3.0, 0]), 30
    problem = mpc(horizon, state)
    workspace, steps = uq.Workspace(problem), []
    for count in range(5000):
        problem["b"][:2] = state + np.array([0.1 * state[1], 0])
        found = workspace.solve(b=problem["b"])
        steps.append(found.iterations)
        if count % 500 == 499:
            np.testing.assert_allclose(found.x, oracle(uq.QP(**problem)), atol=1e-5)
        state = found.x[horizon : horizon + 2] + np.array([rng.normal() / 5, 0])
    assert np.mean(steps) < 4


def test_matrices_may_drift_into_other_units_and_gain_entries():
    rng, arrays = np.random.default_rng(0), planted(3).arrays
    arrays = arrays | {"P": np.eye(9), "G": np.eye(M, 9), "h": np.ones(M), "h_lower": -np.ones(M)}
    arrays |= {"A": np.zeros((P, 9)), "b": np.zeros(P), "lb": -np.ones(9), "ub": np.ones(9)}
    workspace = uq.Workspace(arrays)
    for power in range(30):
        root = rng.normal(size=(9, 9))
        arrays |= {"P": 1.5**power * root.T @ root, "G": rng.normal(size=(M, 9)) * 1.3**power}
        assert error(Arrays(**arrays), workspace.solve(**arrays)) <= 1e-6


@pytest.mark.parametrize("max_iter", [1, 3])
def test_a_few_steps_at_a_time_reach_the_solution(max_iter):
    workspace = uq.Workspace(mpc(60, [0.1, 0]))
    workspace.solve()
    workspace.max_iter, problem = max_iter, mpc(60, [9, 0])
    results = [workspace.solve(b=problem["b"]) for _ in range(40)]
    assert (results[0].status, results[0].iterations) == (uq.Status.MAX_ITER, max_iter)
    assert results[-1].status == uq.Status.SOLVED
    np.testing.assert_allclose(results[-1].x, oracle(uq.QP(**problem)), atol=1e-5)


def test_a_solve_that_runs_out_of_time_goes_on_in_the_next():
    rng, size = np.random.default_rng(0), 300
    root, G = rng.normal(size=(size, size)), rng.normal(size=(3 * size, size))
    problem = {"P": root.T @ root, "q": 100 * rng.normal(size=size), "G": G, "h": np.ones(len(G))}
    workspace = uq.Workspace(problem, time_limit=0.003)
    results = [workspace.solve()]
    while results[-1].status == uq.Status.TIME_LIMIT and len(results) < 2000:
        assert np.isfinite(results[-1].x).all()
        results.append(workspace.solve())
    assert len(results) > 1
    assert error(as_arrays([problem])[0], results[-1]) <= 1e-6


@pytest.mark.parametrize("name", STORED)
def test_real_sequences_are_solved_without_the_fallback(name):
    require(FOLDER.exists(), "../shared/data")
    problems = sequence(name, 30)
    workspace = uq.Workspace(problems[0], eps_rel=0)
    workspace.solve()
    for problem, arrays in zip(problems[1:], as_arrays(problems)[1:], strict=True):
        found = workspace.solve(**problem)
        assert (found.status, found.used_fallback) == (uq.Status.SOLVED, False)
        assert error(arrays, found) <= 1e-6
