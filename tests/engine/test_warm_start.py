import runpy

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import errors, member, mixed, mixed_batch, oracle


def moved(qp, by):
    """The same active set at other limits: the problem in the variables x + by."""
    of_P, of_G, of_A = (by * matrix.sum(-1) for matrix in (qp.P, qp.G, qp.A))
    rows = {"h": qp.h + of_G, "h_lower": qp.h_lower + of_G, "b": qp.b + of_A}
    return qp.replace(q=qp.q - of_P, lb=qp.lb + by, ub=qp.ub + by, **rows)


@pytest.mark.parametrize("penalty", [None, 2.0])
def test_the_last_active_set_takes_one_step_at_its_new_limits(penalty):
    batch = mixed_batch(11)
    last, batch = uq.solve_batch(batch, penalty=penalty), moved(batch, 1e-2)
    found = uq.solve_batch(batch, penalty=penalty, warm_start=last, max_iter=1)
    assert np.mean(found.status <= uq.Status.RELAXED) > 0.8
    found = uq.solve_batch(batch, penalty=penalty, warm_start=last)
    assert np.median(found.iterations) == 1
    assert_allclose(found.x, [oracle(qp, penalty or np.inf) for qp in batch], atol=1e-5)


@pytest.mark.parametrize("bounds", ["box", "rows"])
def test_a_bound_whose_multiplier_turns_far_negative_is_released(bounds):
    # Holding x[0] at its bound takes a large force, since x[1] must then follow it.
    sides = {"box": {"lb": [-1, -np.inf], "ub": [1, np.inf]}}
    sides["rows"] = {"G": [[1, 0]], "h_lower": [-1], "h": [1]}
    qp = uq.QP(P=np.eye(2), q=[0, 0], A=[[30, -1]], b=[40], **sides[bounds])
    found = uq.solve(qp.replace(b=[3]), warm_start=uq.solve(qp))
    assert found.iterations == 2
    assert_allclose(found.x, np.array([90, -3]) / 901, atol=1e-6)


def test_a_solution_without_active_constraints_is_a_warm_start_too():
    qp = uq.QP(np.diag([1.0, 2, 3]), [1, 1, 1], lb=-5, ub=5)
    found = uq.solve(qp.replace(q=[2, 1, 0]), warm_start=uq.solve(qp))
    assert found.iterations == 1
    assert_allclose(found.x, [-2, -0.5, 0], atol=1e-8)


def test_a_start_at_zero_is_a_cold_start():
    jax.tree.map(assert_array_equal, uq.solve(mixed(0), warm_start=np.zeros(8)), uq.solve(mixed(0)))


@pytest.mark.parametrize("steps", [2, 3])
def test_short_solves_in_a_row_converge(steps):
    batch, found = uq.families.portfolio(8, seed=1), None
    for _ in range(15):
        found = uq.solve_batch(batch, warm_start=found, max_iter=steps)
        assert found.iterations.max() <= steps
    assert_array_equal(found.status, uq.Status.SOLVED)


def steps_warm_and_cold(data, name):
    """The means, with a limit on the steps, which keeps to the solver's own."""
    read = runpy.run_path(data / "sequences" / "read.py")["read"]
    problems = read(data / "sequences" / f"{name}.npz")[120:137]
    batch = uq.stack(uq.QP(**arrays) for arrays in problems)
    cold = uq.solve_batch(batch, max_iter=1000)
    warm = uq.solve_batch(batch[1:], max_iter=1000, warm_start=member(cold, slice(-1)))
    assert errors(batch[1:], warm, eps_rel=1e-9).max() <= 1e-6
    return warm.iterations.mean(), cold.iterations[1:].mean()


@pytest.mark.parametrize("name", ["crane", "grid73", "markowitz"])
def test_a_warm_start_saves_steps_on_a_real_sequence(data, name):
    warm, cold = steps_warm_and_cold(data, name)
    assert warm <= 0.6 * cold


@pytest.mark.parametrize("name", ["backtest", "quadruped"])
def test_it_costs_about_one_step_where_the_last_active_set_is_of_no_use(data, name):
    warm, cold = steps_warm_and_cold(data, name)
    assert round(warm - cold) <= 1
