import dataclasses
import pickle
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.papers.counts import count_steps
from tests.helpers import errors, mixed, mixed_batch
from unrolled_qp.kkt.dense import DenseKKT
from unrolled_qp.solvers import fused
from unrolled_qp.solvers.solver import digest_of, options_of

FlexQP, ADMM, OSQP = uq.methods.FlexQP, uq.methods.ADMM, uq.methods.OSQP

# With a ratio of 5, the steps 0, 3 and 5 take their own penalty: drift adds up, in both directions.
PROPOSED = np.array([1.0, 2.0, 4.0, 8.0, 2.0, 1.0, 3.0])
TAKEN = np.array([0, 0, 0, 3, 3, 5, 5])


class Listed(uq.policies.Policy):
    """The first constraint's penalty in each step. The others move less, and follow it."""

    method: ClassVar = uq.methods.Method
    penalties: jax.Array

    def init(self, observation):
        return jnp.int32(0)

    def __call__(self, observation, step):
        is_admm, penalty = hasattr(observation, "residual"), self.penalties[step]
        like = observation.residual if is_admm else observation.inequalities.slack
        each, alpha = jnp.full_like(like, penalty**0.5).at[0].set(penalty), jnp.asarray(1.3)
        if is_admm:
            return ADMM.Parameters(each, alpha, alpha), step + 1
        return FlexQP.Parameters(each, 100 * penalty[None] ** 0.5, alpha), step + 1


def reusing(name):
    solver = uq.load_solver(name)
    return dataclasses.replace(solver, method=dataclasses.replace(solver.method, refactor_ratio=5))


@pytest.mark.parametrize("method", [FlexQP, OSQP])
def test_steps_and_derivatives_are_those_of_the_kept_penalties(method):
    qp = mixed(0)

    def last(method, penalties):
        solver = uq.Solver(method, Listed(penalties))
        return jnp.sum(jnp.sin(uq.unroll(qp, solver, steps=len(TAKEN)).x[-1]))

    def plain(penalties):
        return last(method(), penalties)

    reused = jax.jit(jax.value_and_grad(lambda proposed: last(method(refactor_ratio=5), proposed)))
    (value, gradient), plain = reused(PROPOSED), jax.jit(plain)
    assert_allclose(value, plain(PROPOSED[TAKEN]), rtol=1e-12)
    assert abs(value - plain(PROPOSED)) > 1e-4
    shifts = 1e-5 * np.eye(len(TAKEN))
    slopes = [(plain((PROPOSED + h)[TAKEN]) - plain((PROPOSED - h)[TAKEN])) / 2e-5 for h in shifts]
    assert_allclose(gradient, slopes, atol=1e-8)


@pytest.mark.parametrize("method", [FlexQP, ADMM])
def test_each_problem_of_a_batch_factors_only_when_its_own_penalties_move(method, monkeypatch):
    calls, decompose = [], DenseKKT.decompose

    def counted(self, a, d):
        jax.debug.callback(lambda: calls.append(1))
        return decompose(self, a, d)

    def last(penalties):
        solver = uq.Solver(method(refactor_ratio=5), Listed(penalties), backend="dense")
        return uq.unroll(mixed(0), solver, steps=len(TAKEN)).x[-1]

    monkeypatch.setattr(DenseKKT, "decompose", counted)
    run, constant, counts, found = jax.jit(jax.vmap(last)), np.ones(len(TAKEN)), [], []
    for other in (constant, PROPOSED):
        calls.clear()
        found.append(run(np.stack([1 + PROPOSED / 10, other]))[0])
        jax.effects_barrier()
        counts.append(len(calls))
    assert counts[1] - counts[0] == 2
    assert_array_equal(*found)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "flexqp", "superadmm"])
def test_solves_are_right_and_factor_at_most_once_in_a_step(name):
    batch = mixed_batch(8)
    assert errors(batch, uq.solve_batch(batch, reusing(name), eps_rel=0)).max() <= 1e-6
    counts = count_steps(reusing(name), batch, 1e-6, 200)
    assert ((counts.factorisations >= 1) & (counts.factorisations <= counts.steps)).all()


@pytest.mark.parametrize("name", ["default", "osqp"])
def test_the_ratio_is_stored_and_keeps_a_solver_out_of_the_kernel(name, tmp_path):
    solver, path = reusing(name), tmp_path / "solver.safetensors"
    uq.save_solver(path, solver)
    for copy in (uq.load_solver(path), pickle.loads(pickle.dumps(solver))):
        assert copy.method.refactor_ratio == 5
        assert digest_of(copy) == digest_of(solver) != digest_of(uq.load_solver(name))
    assert not fused.is_implemented(solver)
    assert fused.fused_solver(path) is None


def test_without_a_ratio_the_stored_options_are_those_of_the_release():
    assert list(map(options_of, (FlexQP(), ADMM(), OSQP()))) == [{}, {}, {"scaling": 10}]


@pytest.mark.parametrize("ratio", [0.2, 0, np.inf, np.nan, True, "5"])
def test_a_bad_ratio_raises(ratio):
    with pytest.raises(ValueError, match=r"refactor_ratio is .* from 1 up"):
        FlexQP(refactor_ratio=ratio)
