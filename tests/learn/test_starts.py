"""A solver's start: learning one, solving from it, saving it, and one of the caller's own."""

import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import ROOT, errors, mixed, mixed_batch, oracle
from unrolled_qp.learn.data import dataset
from unrolled_qp.learn.starts import active_sets, choice, fitting
from unrolled_qp.solvers.start import LearnedStart

DEFAULT = uq.load_solver("default")


def without_start(solver):
    return dataclasses.replace(solver, start=None)


def examples_of(batch, penalty=None):
    return dataset.batches_of(batch, penalty)[0].examples


@pytest.fixture(scope="module")
def problems():
    return uq.families.double_integrator(400, bounds="box")


@pytest.fixture(scope="module")
def unseen():
    return uq.families.double_integrator(40, seed=1, bounds="box")


@pytest.fixture(scope="module")
def trained(problems):
    return uq.train(problems, steps=100, batch_size=8, progress=False)


def test_training_learns_a_start_that_saves_steps_on_every_path(trained, unseen):
    cold = uq.solve_batch(unseen, without_start(trained)).iterations.mean()
    paths = {
        "direct": uq.solve_batch(unseen, trained),
        "vmap": jax.jit(jax.vmap(lambda qp: uq.solve(qp, trained)))(unseen),
        "in lanes": uq.solve_batch(unseen, trained, max_iter=100),
        "in JAX": uq.solve_batch(unseen, dataclasses.replace(trained, backend="native")),
    }
    for found in paths.values():
        assert errors(unseen, found, eps_rel=1e-9).max() <= 1e-6
        assert found.iterations.mean() < min(3, cold / 2)
    assert_array_equal(paths["direct"].iterations, paths["vmap"].iterations)
    assert np.mean(paths["in lanes"].iterations == paths["in JAX"].iterations) > 0.9
    assert uq.solve(unseen[0], trained).iterations <= 3


def test_the_kernel_predicts_what_python_does(trained, unseen):
    own, given = (uq.Workspace(unseen[0], solver) for solver in (trained, without_start(trained)))
    for qp in unseen:
        found = own.solve(b=np.asarray(qp.b), warm_start=False)
        expected = given.solve(b=np.asarray(qp.b), warm_start=trained.start(qp))
        assert (found.status, found.iterations) == (uq.Status.SOLVED, expected.iterations)
    assert_allclose(found.x, oracle(qp), atol=1e-5)


def test_a_workspace_follows_the_start_where_the_last_active_set_misleads(trained, unseen):
    def steps(solver):
        workspace = pickle.loads(pickle.dumps(uq.Workspace(unseen[0], solver)))
        return np.mean([workspace.solve(b=b).iterations for b in np.tile(unseen.b, (2, 1))][40:])

    assert steps(trained) < 0.8 * steps(without_start(trained))


def test_the_start_is_skipped_on_another_kind_of_problem_but_not_in_another_format(trained, unseen):
    other = uq.families.double_integrator(20, bounds="rows")
    found, expected = (uq.solve_batch(other, s) for s in (trained, without_start(trained)))
    jax.tree.map(assert_array_equal, found, expected)
    qp = unseen[0]
    arrays = {"P": np.asarray(qp.P), "q": qp.q, "b": qp.b, "lb": qp.lb, "ub": qp.ub}
    assert_array_equal(
        trained.start(uq.QP(A=np.asarray(qp.A), **arrays)).z_box, trained.start(qp).z_box
    )
    elsewhere = uq.stack([uq.QP(A=np.asarray(qp.A)[::-1], **arrays)])
    assert trained.start(elsewhere) is trained.start(qp, penalty=np.ones(42)) is None


def test_a_start_is_saved_and_certified_with_its_solver(trained, unseen, tmp_path):
    options = {"max_iter": 2, "eps_abs": 1e-6, "depth": 1}
    certificate = uq.certify(trained, unseen, **options)
    cold = uq.solve_batch(unseen, without_start(trained), max_iter=2)
    assert certificate.sample_failures < 0.4 < 0.8 < np.mean(cold.status != uq.Status.SOLVED)
    with pytest.raises(ValueError, match="not about this solver"):
        uq.save_solver(tmp_path / "mine", without_start(trained), certificate=certificate)
    uq.save_solver(tmp_path / "mine", trained, certificate=certificate)
    loaded = uq.load_solver(tmp_path / "mine")
    assert (loaded.start, loaded.certificate) == (trained.start, certificate)
    assert uq.Workspace(unseen[0], tmp_path / "mine").solve().iterations <= 3


def test_a_version_4_file_opens_with_its_start(unseen):
    solver = uq.load_solver(ROOT / "tests" / "files" / "solver-v4.safetensors")
    steps = active_sets.steps_of(examples_of(unseen), DEFAULT)
    assert np.mean(np.sign(solver.start(unseen).z_box) == steps[:, :62]) > 0.98


def test_further_training_keeps_the_start_unless_it_learns_that_kind_anew(trained, problems):
    options = {"solver": trained, "steps": 1, "batch_size": 2, "progress": False}
    assert uq.train(mixed_batch(8), **options).start == trained.start
    assert uq.train(problems, learn_start=False, **options).start == trained.start
    assert uq.train(problems[:300], **options).start != trained.start
    assert uq.train(problems, steps=1, learn_start=False, progress=False).start is None


def test_a_start_that_drifts_away_or_saves_nothing_is_dropped():
    rng, n = np.random.default_rng(0), 400
    unrelated = uq.QP(np.eye(n), rng.normal(size=(40, n)), lb=-0.01, ub=0.01)
    assert choice.learned(DEFAULT, examples_of(mixed_batch(40)), None, 10, seed=0) is None
    found = choice.learned(DEFAULT, examples_of(uq.stack(unrelated)), None, 10, seed=0)
    assert found is None or not found.predictor.arrays["spans"].any()


def test_a_start_learns_which_soft_rows_are_violated():
    slopes = np.linspace(-6, 6, 200)[:, None]
    batch = uq.QP(np.eye(1), slopes, G=[[1]], h=[1], h_lower=[-1])
    group = examples_of(batch, penalty=2.0)
    steps = active_sets.steps_of(group, DEFAULT)
    assert_array_equal(steps[:, 1], -np.sign(slopes[:, 0]) * np.digitize(abs(slopes[:, 0]), [1, 3]))
    network = fitting.fitted(fitting.untrained(group, steps, 0), group.problems, steps, 200, 500, 0)
    solver = dataclasses.replace(DEFAULT, start=LearnedStart((network,)))
    for options in ({}, {"max_iter": 50}):
        assert np.mean(uq.solve_batch(batch, solver, penalty=2.0, **options).iterations == 1) > 0.95


def test_a_start_without_x_gives_only_the_active_set():
    qp, exact = mixed(0), uq.solve(mixed(0))
    signs = uq.Start(None, z=np.sign(exact.z), z_box=np.sign(exact.z_box))
    assert uq.solve(qp).iterations > 2
    for found in (uq.solve(qp, warm_start=signs), uq.Workspace(qp).solve(warm_start=signs)):
        assert (found.status, found.iterations) == (uq.Status.SOLVED, 1)


class Affine(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(2, 2, kernel_init=nnx.initializers.zeros, rngs=nnx.Rngs(0))

    def __call__(self, qp):
        return uq.Start(self.layer(qp.q))


class Perceptron(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, qp):
        return self.network(qp.q)


def test_a_start_of_ones_own_is_trained_through_the_steps_and_saved(tmp_path):
    batch = uq.QP(np.eye(2), np.random.default_rng(0).normal(size=(40, 2)), lb=-9)
    method, policy = uq.methods.OSQP(), uq.policies.OSQPRule(adaptive_rho=False)
    untrained = uq.Solver(method, policy, start=Affine(), budget=200)
    options = {"steps": 150, "depth": 1, "learning_rate": 0.03, "progress": False}
    solver = uq.train(batch, solver=untrained, **options)
    assert_allclose(solver.start.layer.kernel[...], -np.eye(2), atol=0.05)
    before, after = (uq.solve_batch(batch, s).iterations.mean() for s in (untrained, solver))
    assert after < before
    uq.save_solver(tmp_path / "mine", solver)
    with pytest.raises(ValueError, match=r"holds the start Affine.*like="):
        uq.load_solver(tmp_path / "mine")
    jax.tree.map(assert_array_equal, uq.load_solver(tmp_path / "mine", like=untrained), solver)


def test_a_start_may_be_a_function_or_hold_one_and_a_warm_start_overrides_it(tmp_path):
    qp, policy = uq.QP(np.eye(2), [1, 2], lb=-9), DEFAULT.policy
    exact = uq.Solver(DEFAULT.method, policy, start=lambda qp: -qp.q)
    assert uq.solve(qp, exact).iterations == uq.Workspace(qp, exact).solve().iterations == 0
    assert uq.solve(qp, exact, warm_start=jnp.zeros(2)).iterations > 0

    module = Perceptron(eqx.nn.MLP(2, 2, 4, 1, key=jax.random.key(0)))
    solver = uq.Solver(DEFAULT.method, policy, start=module)
    assert_allclose(jax.jit(uq.solve)(qp, solver).x, [-1, -2], atol=1e-6)
    uq.save_solver(tmp_path / "mine", solver)
    assert_array_equal(uq.load_solver(tmp_path / "mine", like=solver).start(qp), module(qp))
    with pytest.raises(TypeError, match="start is a ndarray"):
        uq.Solver(DEFAULT.method, policy, start=np.zeros(2))
