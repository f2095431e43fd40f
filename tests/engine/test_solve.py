import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import errors, in_jax, member, mixed, mixed_arrays, mixed_batch, oracle
from unrolled_qp.engine.batching import programs

solvers = pytest.mark.parametrize("solver", ["interior-point", "flexqp"])


def test_a_problem_solved_by_hand():
    solution = uq.solve(uq.QP([[2, 0], [0, 2]], [-2, -5], G=[[1, 1]], h=[1], lb=0, offset=7))
    assert solution.status == uq.Status.SOLVED
    assert solution.status.dtype == np.int32
    assert_allclose(solution.x, [0, 1], atol=1e-6)
    assert_allclose(np.r_[solution.z, solution.z_box], [3, -1, 0], atol=1e-5)
    assert_allclose(solution.objective, 3, atol=1e-6)


def test_status_values_are_fixed():
    names = "SOLVED RELAXED INFEASIBLE UNBOUNDED MAX_ITER NUMERICAL_ERROR INVALID"
    assert [uq.Status(value).name for value in range(1, 8)] == names.split()


@solvers
@pytest.mark.parametrize("eps", [1e-2, 1e-5, 1e-8])
def test_solved_means_that_the_independent_check_passes(solver, eps):
    batch = mixed_batch(24)
    for max_iter in (2, 5, 8, 12, 500):
        options = {"eps_abs": eps, "eps_rel": 0, "max_iter": max_iter, "fallback": False}
        solutions = uq.solve_batch(batch, solver, **options)
        is_solved = np.asarray(solutions.status) == uq.Status.SOLVED
        assert (errors(batch, solutions)[is_solved] <= eps).all()
        assert_array_equal(solutions.status[~is_solved], uq.Status.MAX_ITER)
        assert_array_equal(solutions.iterations[~is_solved], max_iter)
    assert is_solved.all()


@solvers
@pytest.mark.parametrize("factor", [1e-8, 1e-4, 1e6])
def test_the_units_of_the_cost_do_not_change_the_answer(solver, factor):
    qp = mixed(0)
    solution = uq.solve(qp.replace(P=factor * qp.P, q=factor * qp.q), solver)
    assert solution.status == uq.Status.SOLVED
    assert_allclose(solution.x, oracle(qp), atol=1e-4)


def test_a_tiny_row_is_not_overlooked():
    solution = uq.solve(uq.QP([[1]], [-5], G=[[1e-9]], h=[1e-9]))
    assert_allclose(solution.x, [1], atol=1e-5)


def test_huge_bounds_are_infinite():
    arrays = mixed_arrays(0)
    huge = {name: np.clip(arrays[name], -1e19, 1e30) for name in ("h", "h_lower", "lb", "ub")}
    assert_array_equal(uq.solve(uq.QP(**arrays | huge)).x, uq.solve(uq.QP(**arrays)).x)


def test_stationarity_without_complementarity_is_not_solved():
    qp = uq.QP([[1]], [-1], G=[[1]], h=[5])
    start = jax.tree.map(np.zeros_like, uq.solve(qp))
    start.z[0] = 1
    assert uq.solve(qp, warm_start=start, max_iter=0).status == uq.Status.MAX_ITER


@pytest.mark.parametrize("solver", ["interior-point", "default"])
@pytest.mark.parametrize(
    "constraints",
    [
        {},
        {"lb": 0.0},
        {"lb": 2.0, "ub": 2.0},
        {"A": [[1, 1]], "b": [3]},
        {"G": [[0, 0], [1, 0]], "h": [0, -2]},
    ],
    ids=["none", "bounds", "all fixed", "equality", "empty row"],
)
def test_missing_blocks(solver, constraints):
    qp = uq.QP([[2, 1], [1, 2]], [1, -1], **constraints)
    solution = uq.solve(qp, solver, eps_abs=1e-9)
    assert (solution.status, solution.used_fallback) == (uq.Status.SOLVED, False)
    assert_allclose(solution.x, oracle(qp), atol=1e-6)


def test_warm_starts():
    qp = mixed(0)
    cold = uq.solve(qp, "flexqp")
    assert uq.solve(qp, "flexqp", warm_start=cold).iterations == 0
    moved = qp.replace(q=qp.q + 0.01)
    from_solution, from_x, from_nan = (
        uq.solve(moved, "flexqp", warm_start=start) for start in (cold, cold.x, np.full(8, np.nan))
    )
    assert from_solution.iterations < cold.iterations
    for solution in (from_solution, from_x, from_nan):
        assert_allclose(solution.x, oracle(moved), atol=1e-5)


def test_the_fallback_finishes_only_what_is_left():
    batch, rule = mixed_batch(24), uq.load_solver("flexqp")
    alone = uq.solve_batch(batch, rule, fallback=False)
    budget = int(np.median(alone.iterations))
    solutions = uq.solve_batch(batch, uq.Solver(rule.method, rule.policy, budget=budget))
    late = np.asarray(alone.iterations) > budget
    assert 0 < late.sum() < len(batch)
    assert_array_equal(solutions.used_fallback, solutions.iterations > budget)
    assert not solutions.used_fallback[~late].any()
    assert_array_equal(solutions.status, uq.Status.SOLVED)
    # Polishing finishes those that were close, and the others need the fallback's steps.
    assert (solutions.iterations[late] >= budget).all()
    assert solutions.used_fallback[late].mean() > 0.5
    assert_allclose(member(solutions, ~late).x, member(alone, ~late).x, atol=1e-12)


def test_a_stalled_policy_hands_over_long_before_its_budget():
    rule = uq.load_solver("flexqp")
    solution = uq.solve(mixed(0, infeasible=True), uq.Solver(rule.method, rule.policy, budget=900))
    assert (solution.status, solution.used_fallback) == (uq.Status.INFEASIBLE, True)
    assert solution.iterations < 900


def test_the_fallback_is_not_compiled_until_it_is_needed(compilations):
    qp = uq.QP(np.eye(7), np.ones(7), G=np.ones((1, 7)), h=[1], lb=0)
    solver = in_jax("default")
    assert not uq.solve(qp, solver).used_fallback.item()
    compilations.clear()
    assert uq.solve(qp.replace(h=[-1]), solver).used_fallback.item()
    assert len(compilations) == 1


def test_old_programs_make_room_for_new_ones(monkeypatch, compilations):
    monkeypatch.setattr(programs, "_programs", {})

    def compiles(size):
        compilations.clear()
        assert_array_equal(programs.call(jax.lax.neg, np.ones(size)), -1)
        return bool(compilations)

    assert [compiles(size) for size in (*range(1, 9), 1)] == [True] * 8 + [False]
    monkeypatch.setattr(programs, "_share_of_maps_in_use", lambda: 0.1 * len(programs._programs))
    monkeypatch.setattr(programs, "_has_compiled", True)
    assert [compiles(size) for size in (9, 1, 8, 2)] == [True, False, False, True]


def test_broken_weights_cost_time_but_not_correctness():
    broken = jax.tree.map(lambda weights: weights * np.nan, uq.load_solver("fast/svm"))
    alone, helped = (uq.solve(mixed(0), broken, fallback=flag) for flag in (False, True))
    assert alone.status == uq.Status.NUMERICAL_ERROR
    assert np.isfinite(alone.x).all()
    assert (helped.status, helped.used_fallback) == (uq.Status.SOLVED, True)
    assert_allclose(helped.x, oracle(mixed(0)), atol=1e-4)


@pytest.mark.parametrize("solver", ["interior-point", "flexqp", "fast/random_qp_eq"])
def test_float32_stays_float32(solver):
    batch = jax.tree.map(lambda array: array.astype("f4"), uq.families.random_qp_eq(8))
    solutions = uq.solve_batch(batch, solver, fallback=False)
    assert solutions.x.dtype == solutions.objective.dtype == np.float32
    assert_array_equal(solutions.status, uq.Status.SOLVED)
    for qp, objective in zip(batch, solutions.objective, strict=True):
        x = oracle(qp)
        curvature = x @ np.asarray(qp.P) @ x
        assert abs(objective - curvature / 2 - np.asarray(qp.q) @ x) <= 1e-4 + 1e-5 * curvature
