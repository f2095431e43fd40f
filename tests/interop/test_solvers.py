"""What holds for all three adapters, with each kind of solver."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import unrolled_qp as uq
from tests.helpers import run_python
from unrolled_qp.interop import osqp
from unrolled_qp.interop.cvxpy import UnrolledQP
from unrolled_qp.interop.qpsolvers import solve_qp

P, G, H = np.array([[2, 0.5], [0.5, 1]]), np.array([[1.0, 1], [1, -2]]), np.array([1, 5.0])
COSTS = np.array([[-3, -2.5], [-3, -1.5], [2.5, 1.5]])
MINIMISERS = [[0.5, 0.5], [1, 0], [-1, -1]]


def through_osqp(solver):
    model = osqp.OSQP(solver=solver)
    model.setup(P, None, G, None, H)
    for q in COSTS:
        model.update(q=q)
        yield model.solve(raise_error=True).x


def through_qpsolvers(solver):
    return (solve_qp(P, q, G, H, solver=solver) for q in COSTS)


def through_cvxpy(solver):
    x, q, backend = cp.Variable(2), cp.Parameter(2), UnrolledQP(solver)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), [G @ x <= H])
    for q.value in COSTS:
        problem.solve(solver=backend)
        yield x.value


ADAPTERS = through_osqp, through_qpsolvers, through_cvxpy


@pytest.mark.parametrize("adapter", ADAPTERS)
def test_a_stochastic_solver_gets_a_new_key_for_each_problem(adapter, monkeypatch):
    keys, solve = [], uq.Workspace.solve

    def watched(self, key, **arguments):
        keys.append(repr(key))
        return solve(self, key=key, **arguments)

    monkeypatch.setattr(uq.Workspace, "solve", watched)
    solver = uq.load_solver("default").stochastic(1e-3)
    assert_allclose(list(adapter(solver)), MINIMISERS, atol=1e-5)
    assert len(set(keys)) == len(COSTS)


@pytest.mark.parametrize("adapter", [through_osqp, through_cvxpy])
def test_a_saved_solver_is_read_once(adapter, tmp_path):
    uq.save_solver(path := tmp_path / "mine.safetensors", uq.load_solver("fast/portfolio"))
    first = next(answers := adapter(path))
    path.unlink()
    assert_allclose([first, *answers], MINIMISERS, atol=1e-5)


def test_they_start_no_runtime_and_work_after_a_fork_from_one():
    code = """
import multiprocessing, jax, numpy as np
from jax._src.xla_bridge import backends_are_initialized
from tests.interop.test_solvers import ADAPTERS, MINIMISERS

def is_right(adapter, solver=None):
    return np.allclose(list(adapter(solver)), MINIMISERS, atol=1e-5)

def refusal(adapter):
    try:
        is_right(adapter, "osqp")
    except RuntimeError as error:
        return "spawn" in str(error)

print(all(map(is_right, ADAPTERS)), not backends_are_initialized())
jax.numpy.ones(2).block_until_ready()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*(all(pool.map_async(task, ADAPTERS).get(60)) for task in (is_right, refusal)))
"""
    assert run_python(code)[0].split() == ["True"] * 4
