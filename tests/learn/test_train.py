import dataclasses
import shutil
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import ROOT, errors, mixed, mixed_batch, python
from unrolled_qp.learn import checkpoint
from unrolled_qp.learn.data import dataset
from unrolled_qp.learn.training import family, in_kernel
from unrolled_qp.learn.training.gradients import ESTIMATORS
from unrolled_qp.solvers import tensor_file

UNTRAINED = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast())


def mean_steps(batch, solver):
    return uq.solve_batch(batch, solver, max_iter=50, fallback=False).iterations.mean()


@pytest.mark.slow
def test_training_on_the_walking_robot(robots, tmp_path):
    problems = [uq.load(robots / f"LIPMWALK{index}.npz") for index in range(30)]
    uq.save_solver(tmp_path / "walk.safetensors", uq.train(uq.stack(problems[:20]), seed=0))
    solver, unseen = uq.load_solver(tmp_path / "walk.safetensors"), uq.stack(problems[20:])

    def solve(solver):
        options = {"eps_abs": 1e-6, "eps_rel": 0, "fallback": False}
        return jax.jit(jax.vmap(lambda qp: uq.solve(qp, solver, **options)))(unseen)

    trained, rule = solve(solver), solve("flexqp")
    assert_array_equal(trained.status, uq.Status.SOLVED)
    assert errors(unseen, trained).max() <= 1e-6
    assert (trained.iterations < rule.iterations).all()


@pytest.mark.parametrize("gradient", ["smoothed", pytest.param("backprop", marks=pytest.mark.slow)])
def test_training_saves_steps_on_unseen_problems(gradient, capsys):
    batch = uq.families.random_qp(128)
    solver = uq.train(batch[:96], solver=UNTRAINED, steps=400, gradient=gradient)
    assert mean_steps(batch[96:], solver) < 0.75 * mean_steps(batch[96:], UNTRAINED)
    assert "400/400" in capsys.readouterr().err


@pytest.mark.parametrize("estimator", ESTIMATORS.values())
def test_gradients_are_right_and_pass_over_non_finite_problems(estimator):
    slope, count = jnp.array([1.0, -2.0, 0.5]), 20_000
    noise = jax.random.normal(jax.random.key(0), (count, 3))

    def of_one(factor, noise):
        return estimator.of_one(lambda w: factor * (w @ slope), jnp.ones(3), noise, False)

    factors = jnp.ones(count).at[0].set(jnp.nan).at[1].set(jnp.inf)
    loss, gradient = estimator.combine(*jax.vmap(of_one)(factors, noise))
    assert_allclose(loss, -0.5)
    assert_allclose(gradient, slope, atol=0.06)
    assert_array_equal(estimator.combine(*jax.vmap(of_one)(jnp.nan * factors, noise))[1], 0)


def test_the_best_weights_are_kept_when_training_diverges(capsys):
    start = uq.load_solver("fast/random_qp_eq")
    solver = uq.train(mixed_batch(40), solver=start, steps=50, learning_rate=1e38, progress=False)
    jax.tree.map(assert_array_equal, solver, start)
    assert capsys.readouterr().err == ""


def test_training_in_the_kernel_compiles_nothing_for_a_new_shape_and_says_what_it_gained(
    compilations, capsys
):
    options = {"steps": 60, "batch_size": 8, "depth": 12, "learn_start": False}
    uq.train(mixed_batch(10), **options)
    compilations.clear()
    uq.train(uq.families.random_qp(20), solver=UNTRAINED, **options)
    assert not compilations
    *_, title, before, after, payback = capsys.readouterr().err.splitlines()
    assert " ".join(title.split()) == "On 4 held-out problems: steps fall back microseconds"
    assert float(after.split()[1]) < float(before.split()[1])
    assert "solves" in payback


def test_the_depth_and_the_updates_follow_from_the_problems():
    easy, hard = (
        [dataset.batches_of(draw(8))[0].examples]
        for draw in (uq.families.oscillating_masses, uq.families.svm)
    )
    depths = [in_kernel.depth_for(UNTRAINED, groups, 1e-6) for groups in (easy, hard)]
    updates = [in_kernel.updates_for(UNTRAINED, groups, 1e-6, 64) for groups in (easy, hard)]
    assert depths[0] < 20 < depths[1] <= UNTRAINED.budget
    assert updates[0] > updates[1]


def test_a_solver_that_only_delays_the_fallback_hands_over_sooner():
    stuck = jax.tree.map(lambda weights: 0 * weights - 0.3, UNTRAINED)
    groups = [dataset.batches_of(uq.families.svm(8))[0].examples]
    assert family.with_best_budget(stuck, groups, None).budget < stuck.budget
    chosen = dataclasses.replace(stuck, budget=60)
    assert family.with_best_budget(chosen, groups, None).budget == 60


def test_a_run_that_began_at_a_released_solver_resumes_though_that_has_new_weights(tmp_path):
    released = ROOT / "tests" / "files" / "release-054c442" / "default.safetensors"
    options = {"steps": 1, "checkpoint": tmp_path / "run", "progress": False}
    first = uq.train(mixed_batch(40), solver=released, loss="log-error", **options)
    jax.tree.map(assert_array_equal, uq.train(mixed_batch(40), solver="default", **options), first)
    with pytest.raises(ValueError, match="a run with other solver"):
        uq.train(mixed_batch(40), solver="fast/svm", **options)


def test_training_starts_from_the_default_solver():
    solver = uq.train(mixed_batch(40), steps=50, learning_rate=1e38, progress=False)
    jax.tree.map(assert_array_equal, solver, uq.load_solver("default"))


def test_validation_problems_are_not_trained_on():
    examples = dataset.usable_examples(dataset.batches_of(mixed_batch(40)), is_supervised=True)
    (training,), (validation,) = dataset.split(examples, seed=0)
    assert (len(training.problems), len(validation.problems)) == (32, 8)
    assert not np.isin(validation.problems.q, training.problems.q).any()


def test_problems_of_mixed_sizes_and_without_solutions():
    small = [uq.QP(np.eye(2), [k, -1], lb=0) for k in range(3)]
    problems = [*small, mixed(0), mixed(1, infeasible=True), mixed(2), mixed(3)]
    with pytest.warns(UserWarning, match=r"1 of 7 problems have no reference .*: 4\."):
        solver = uq.train(problems, steps=5, progress=False)
    assert uq.solve(small[0], solver).status == uq.Status.SOLVED


@pytest.mark.parametrize(
    ("problems", "options", "message"),
    [
        (lambda: [], {}, "two or more"),
        (lambda: mixed(0), {}, "two or more"),
        (lambda: mixed_batch(4, infeasible=True), {}, "4 of 4 problems have no reference"),
        (lambda: [mixed(0), mixed(1).replace(q=np.nan)], {}, r"In problem 1, q\[0\] is NaN"),
        (lambda: [mixed(0), "file.npz"], {}, "Item 1 is not a QP"),
        (lambda: mixed_batch(4), {"solver": "flexqp"}, "no weights"),
        (lambda: mixed_batch(4), {"loss": "time", "gradient": "backprop"}, "measured in the C"),
        (lambda: mixed_batch(4), {"steps": 0}, "steps is 0"),
        (lambda: mixed_batch(4), {"gradient": "exact"}, "backprop"),
        (lambda: mixed_batch(4), {"dtype": "float16"}, "dtype is 'float16'. Give"),
        (lambda: mixed_batch(4), {"dtype": jnp.bfloat16}, "dtype is .*bfloat16"),
        (lambda: mixed_batch(4), {"dtype": None}, "dtype is None"),
    ],
)
def test_bad_calls_raise(problems, options, message):
    with pytest.raises(ValueError, match=message):
        uq.train(problems(), **options)


@pytest.mark.slow
def test_a_killed_run_resumes_and_ends_where_an_unbroken_one_does(tmp_path, capsys):
    path = tmp_path / "run.safetensors"
    code = (
        "import tests.conftest, unrolled_qp as uq; from tests.helpers import mixed_batch;"
        f"uq.train(mixed_batch(40), steps=800, checkpoint={str(path)!r}, progress=False)"
    )

    def saved_step():
        return int(tensor_file.read(path, checkpoint.FORMAT)[1]["step"]) if path.exists() else 0

    with python(code) as process:
        while process.poll() is None and saved_step() == 0:
            time.sleep(0.02)
        process.kill()
    step = saved_step()
    assert 0 < step < 800

    resumed = uq.train(mixed_batch(40), steps=800, checkpoint=path)
    assert f" {step}/800" in capsys.readouterr().err.split("\r")[1]
    jax.tree.map(assert_array_equal, resumed, uq.train(mixed_batch(40), steps=800))
    with pytest.raises(ValueError, match="a run with other problems, seed"):
        uq.train(mixed_batch(41), seed=1, steps=800, checkpoint=path)


def test_a_version_1_checkpoint_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests" / "files" / "checkpoint-v1.safetensors", tmp_path / "run")
    assert tensor_file.read(path, checkpoint.FORMAT)[1]["step"] == 50
    problems = [uq.QP([[2, 1], [1, 2]], [k, -1], G=[[1, 1]], h=[0]) for k in range(-3, 3)]
    solver = uq.train(problems, steps=100, checkpoint=path, progress=False)
    assert tensor_file.read(path, checkpoint.FORMAT)[1]["step"] == 100
    assert uq.solve(problems[0], solver, fallback=False).status == uq.Status.SOLVED
