"""What the examples must give on the pages about training, large problems and nonlinear ones."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.manual.example import SOLVED, checks


@checks("new-policy")
def the_page_on_a_new_policy_runs_and_its_policy_learns(example):
    assert len(example.blocks()[0].splitlines()) < 30
    page = example.run()
    before, after = page["found"].values()
    assert after.is_solved.all()
    assert after.steps.mean() < before.steps.mean() / 2
    jax.tree.map(assert_array_equal, page["reloaded"], page["solver"])


@checks("control")
def the_cart_pole_of_the_page_on_control_swings_up(example):
    assert len(example.blocks()[0].splitlines()) < 40
    page = example.run(slice(1))
    assert np.abs(page["state"]).max() < 0.1

    state, plan = np.array([0, np.pi, 0, 0]), page["cart_pole"].solve([0, np.pi, 0, 0])
    assert plan.status == SOLVED
    for force in np.asarray(plan.inputs):
        state = page["dynamics"](state, force)
        assert abs(force) <= 10
        assert abs(state[0]) <= 1 + 1e-6
    assert np.abs(state).max() < 0.02


@checks("control")
def the_safety_filter(example):
    given = {"dynamics": lambda x, u: x + u, "barrier": lambda x: 1 - x[0], "result": None}
    page = example.run(slice(1, None), state=np.zeros(2), wanted=np.ones(2) / 2, **given)
    assert_allclose(page["result"].input, [0.3, 0.5], atol=1e-3)


@checks("training")
def training(example):
    example.shorten_training()
    trained, train = [], uq.train
    example.patch.setattr(uq, "train", lambda *a, **given: trained.append(train(*a, **given)))
    example.run(problems=uq.families.double_integrator(16))
    assert [len(solver.record.seen) >= 16 for solver in trained] == [True, True]


@checks("tuning")
def tuning(example):
    example.shorten_training()
    assert example.run()["tuned"].policy == uq.load_solver("tuned.safetensors").policy


@checks("pac-bayes")
def pac_bayes(example):
    example.shorten_training()
    page = example.run(qp=uq.families.lasso(1, seed=2)[0])
    assert page["solver"].certificate.failure_bound < 0.1
    assert page["solution"].status == SOLVED


@checks("reinforcement")
def reinforcement(example):
    example.shorten_training()
    page = example.run(problems=uq.families.ill_conditioned(64, size=8))
    assert len(page["solver"].record.seen) >= 64


@checks("large")
def large(example):
    example.shorten_training()
    svm = uq.families.large.svm
    example.patch.setattr(uq.families.large, "svm", lambda count, seed: svm(8, seed, size=500))
    page = example.run()
    assert (uq.solve_batch(page["problems"], page["solver"]).status == SOLVED).all()


@checks("devices")
def devices(example):
    example.shorten_training()
    example.patch.setattr(jax.distributed, "initialize", lambda: None)  # see test_distributed.py
    page = example.run(batch=uq.families.svm(8))
    assert (np.asarray(page["solutions"].status) == SOLVED).all()


@checks("sqp")
def sqp(example):
    example.shorten_training()
    given = {"f": lambda x, p: (x - p) @ (x - p), "g": lambda x: x @ x - 1, "x0": np.zeros(2)}
    page = example.run(examples=3 * np.random.default_rng(0).normal(size=(8, 2)), **given)
    assert page["result"].objective == pytest.approx(17.0140173)  # Hock and Schittkowski's 71
    assert (page["results"].status == SOLVED).all()
