"""The limits here are zero, huge, or far from what the work takes, so a busy machine passes too."""

import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from tests.helpers import assert_claim_holds, in_jax, member, mixed, mixed_batch, scattered
from unrolled_qp.engine.core import clock

ENDLESS = {"eps_abs": 0, "eps_rel": 0, "max_iter": 10**9, "fallback": False}


class Patient(uq.methods.FlexQP):
    patience = 10**9


def endless_in_jax():
    return uq.Solver(Patient(), uq.load_solver("default").policy)


def assert_figures_fit(qp, solution):
    P, q, G, h_lower, h, A, b, lb, ub = Arrays.of(qp)
    x = np.array(solution.x)
    assert ((lb <= x) & (x <= ub)).all()
    assert_allclose(solution.objective, x @ (P @ x) / 2 + q @ x + qp.offset)
    excess = np.r_[G @ x - np.clip(G @ x, h_lower, h), A @ x - b]
    assert_allclose(solution.violation, np.abs(excess).sum(), atol=1e-9)


@pytest.mark.parametrize("solver", ["default", "interior-point", in_jax("default")])
def test_without_time_a_solve_only_tests_its_start(solver):
    qp = mixed(0)
    late = uq.solve(qp, solver, time_limit=0)
    assert (late.status, late.iterations, late.reliable_gradient) == (
        uq.Status.TIME_LIMIT,
        0,
        False,
    )
    assert_figures_fit(qp, late)
    assert uq.solve(qp, solver, time_limit=0, warm_start=uq.solve(qp)).status == uq.Status.SOLVED


@pytest.mark.parametrize("limit", [None, np.inf, 1e300, 3600, np.float32(60)])
def test_a_generous_limit_changes_nothing(limit):
    for qp in (mixed(0), mixed(1, infeasible=True)):
        jax.tree.map(assert_array_equal, uq.solve(qp, time_limit=limit), uq.solve(qp))


@pytest.mark.parametrize("limit", [-1, -0.5, np.nan, "1", [1, 2], True, 1j])
def test_a_bad_limit_is_refused(limit):
    for solve, problems in ((uq.solve, mixed(0)), (uq.solve_batch, [mixed(0)])):
        with pytest.raises(ValueError, match="time_limit"):
            solve(problems, time_limit=limit)


@pytest.mark.parametrize("solver", ["default", "interior-point"])
@pytest.mark.parametrize("is_feasible", [True, False])
def test_wherever_the_time_ends_the_claim_holds(solver, is_feasible):
    qp = scattered(300)
    qp = qp if is_feasible else qp.replace(h=qp.h - 1)
    whole, start = uq.solve(qp, solver), time.perf_counter()
    uq.solve(qp, solver)
    limits = np.linspace(0, time.perf_counter() - start, 25)
    found = [uq.solve(qp, solver, time_limit=limit) for limit in limits]
    assert {int(s.status) for s in found} <= {int(whole.status), uq.Status.TIME_LIMIT}
    late = [s for s in found if s.status == uq.Status.TIME_LIMIT and s.iterations > 0]
    assert late
    for solution in found:
        assert_claim_holds(Arrays.of(qp), solution)
        assert_figures_fit(qp, solution)
    for solution in late:
        if solver == "default" and not solution.used_fallback and is_feasible:
            assert_array_equal(solution.x, uq.solve(qp, max_iter=solution.iterations).x)


def test_a_batch_has_one_limit_and_returns_the_starts_of_the_rest():
    batch = scattered(300)
    batch = jax.tree.map(lambda array: np.broadcast_to(array, (2000, *array.shape)), batch)
    starts = np.full((2000, 300), 2.0)
    few, start = batch[:40], time.perf_counter()
    uq.solve_batch(few)
    found = uq.solve_batch(batch, time_limit=2 * (time.perf_counter() - start), warm_start=starts)
    assert set(found.status.tolist()) == {uq.Status.SOLVED, uq.Status.TIME_LIMIT}
    last = member(found, -1)
    assert (last.status, last.iterations, last.used_fallback) == (uq.Status.TIME_LIMIT, 0, False)
    assert_array_equal(last.x, 1)
    assert_figures_fit(batch[0], last)
    assert_claim_holds(Arrays.of(batch[0]), last)


def test_a_list_has_one_limit():
    found = uq.solve_batch([mixed(0), scattered(300), mixed_batch(3)], time_limit=0)
    assert_array_equal(np.hstack([s.status for s in found]), [uq.Status.TIME_LIMIT] * 5)


def test_a_traced_limit_counts_from_each_call_and_a_late_solution_has_no_derivative():
    batch = mixed_batch(11)

    @jax.jit
    def gradient(q, limit):
        def total(q):
            found = jax.vmap(lambda qp: uq.solve(qp, time_limit=limit))(batch.replace(q=q))
            return found.objective.sum(), found

        return jax.grad(total, has_aux=True)(q)

    of_q, found = gradient(batch.q, 0.0)
    assert_array_equal(found.status, uq.Status.TIME_LIMIT)
    assert_array_equal(of_q, 0)
    of_q, found = gradient(batch.q, 60.0)
    assert_array_equal(found.status, uq.Status.SOLVED)
    assert_allclose(of_q, found.x, atol=1e-5)


def test_steps_in_jax_end_at_the_limit_which_compiling_does_not_use_up():
    qp = mixed(0)
    found = uq.solve(qp, endless_in_jax(), time_limit=0.3, **ENDLESS)
    assert found.status == uq.Status.TIME_LIMIT
    assert found.iterations > 1
    assert_allclose(found.x, uq.solve(qp).x, atol=1e-5)


def test_a_batch_that_steps_in_jax_has_one_limit():
    batch = mixed_batch(8)[np.arange(640) % 8]
    found = uq.solve_batch(batch, endless_in_jax(), time_limit=0.3, **ENDLESS)
    assert_array_equal(found.status, uq.Status.TIME_LIMIT)
    assert found.iterations[0] > 0 == found.iterations[-1]


def test_each_solve_of_a_scan_has_a_limit_of_its_own():
    def solve(_, b):
        found = uq.solve(mixed(0).replace(b=b), endless_in_jax(), time_limit=0.3, **ENDLESS)
        return None, (found.status, found.iterations)

    statuses, steps = jax.lax.scan(solve, None, np.tile(mixed(0).b, (2, 1)))[1]
    assert_array_equal(statuses, uq.Status.TIME_LIMIT)
    assert (steps > 1).all()


def test_without_the_kernel_the_clock_is_read_in_python(monkeypatch):
    monkeypatch.setattr(clock.library, "runs_here", lambda: False)
    limit = clock.TimeLimit(np.float64(100)).started(after=0.0)
    time.sleep(0.01)
    left = jax.jit(jax.vmap(limit.seconds_left))(np.arange(3.0))
    assert ((left > 0) & (left < 99.995)).all()
