"""What the examples must give on the pages about training, large problems and nonlinear ones."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.manual.example import SOLVED, checks


def pasted(example):
    """The names that the page defines in an empty namespace, so a missing import fails."""
    exec("\n".join(example.blocks()), names := {})
    return names


def shrink(example, module, name, most, **options):
    """Makes a family give `most` problems or fewer."""
    family = functools.partial(getattr(module, name), **options)
    example.patch.setattr(module, name, lambda count, seed=0: family(min(count, most), seed))


@checks("new-policy")
def a_new_policy_trains_and_reloads(example):
    assert len(example.blocks()[0].splitlines()) < 30
    example.shorten_training()
    shrink(example, uq.families, "random_qp", 8)
    page = pasted(example)
    assert page["found"]["after"].is_solved.all()
    assert len(page["solver"].record.seen) == 8
    jax.tree.map(assert_array_equal, page["reloaded"], page["solver"])


@checks("new-policy", pytest.mark.slow)
def a_new_policy_learns(example):
    page = pasted(example)
    before, after = page["found"].values()
    assert after.is_solved.all()
    assert after.steps.mean() < before.steps.mean() / 2
    jax.tree.map(assert_array_equal, page["reloaded"], page["solver"])


@checks("new-method")
def a_new_method_trains_is_certified_and_reloads(example):
    assert len(example.blocks()[0].splitlines()) < 30
    example.shorten_training()
    shrink(example, uq.families, "oscillating_masses", 8)
    page = pasted(example)
    assert page["found"]["after"].is_solved.all()
    reloaded = uq.load_solver("pdhg.safetensors", like=page["untrained"])
    assert reloaded.certificate == page["certificate"]
    assert page["certificate"].known_unseen


@checks("new-method", pytest.mark.slow)
def a_new_method_learns(example):
    page = pasted(example)
    before, after = page["found"].values()
    assert after.steps.mean() < before.steps.mean() / 3
    assert page["certificate"].failure_bound < 0.1


@checks("unrolling", pytest.mark.slow)
def a_path_goes_on_and_a_loop_of_ones_own_lowers_its_loss(example):
    page = pasted(example)
    assert_allclose(page["rest"].x, page["iterates"][3:].x, atol=1e-9)
    assert page["losses"][-1] < page["losses"][0]


@checks("control")
def the_pole_swings_up_and_the_robot_slows_down(example):
    assert len(example.blocks()[0].splitlines()) < 40
    page = pasted(example)
    assert np.abs(page["state"]).max() < 0.1

    state, plan = np.array([0, np.pi, 0, 0]), page["cart_pole"].solve([0, np.pi, 0, 0])
    assert plan.status == SOLVED
    for force in np.asarray(plan.inputs):
        state = page["dynamics"](state, force)
        assert abs(force) <= 10
        assert abs(state[0]) <= 1 + 1e-6
    assert np.abs(state).max() < 0.02

    assert_allclose(page["keep_safe"](np.zeros(2), page["wanted"]).input, [0.3, 0.5], atol=1e-3)
    assert_allclose(page["robot"], [1 - 0.7**3, 1.5], atol=1e-3)
    assert not page["result"].relaxed
    assert_allclose(page["cautious"].input, [0.25, 0.5], atol=1e-3)


@checks("training")
def training(example):
    example.shorten_training()
    page = pasted(example)
    assert (page["solutions"].status == SOLVED).all()
    assert len(page["solver"].record.seen) == len(page["on_gap"].record.seen) == 64
    assert [step for step, _ in page["curve"]] == [2]
    assert len(page["streamed"].record.seen) > 256  # more than the first window
    jax.tree.map(assert_array_equal, uq.load_solver("mine.safetensors"), page["solver"])


@checks("starts")
def a_start_is_learned(example):
    example.shorten_training()
    page = example.run(slice(1))
    assert page["solver"].start is not None
    assert (page["solutions"].status == SOLVED).all()


@checks("starts", pytest.mark.slow)
def a_start_of_ones_own_trains_and_reloads(example):
    example.shorten_training()
    shrink(example, uq.families, "double_integrator", 100)
    page = pasted(example)
    assert type(page["own"].start) is page["FromState"]


@checks("tuning")
def tuning(example):
    example.shorten_training()
    assert pasted(example)["tuned"].policy == uq.load_solver("tuned.safetensors").policy


@checks("pac-bayes")
def pac_bayes(example):
    example.shorten_training()
    shrink(example, uq.families, "double_integrator", 256)
    page = pasted(example)
    assert page["solver"].certificate.failure_bound < 0.1
    assert page["solution"].status == SOLVED


@checks("reinforcement", pytest.mark.slow)
def reinforcement(example):
    example.shorten_training()
    train = uq.train
    example.patch.setattr(uq, "train", lambda *a, **given: train(*a, **given | {"batch_size": 2}))
    page = pasted(example)
    assert len(page["rlqp"].record.seen) == 64
    assert page["interior_point"].record.seen >= page["rlqp"].record.seen


@checks("large")
def large(example):
    example.shorten_training()
    shrink(example, uq.families.large, "svm", 8, size=500)
    page = pasted(example)
    assert page["solution"].status == page["by_cg"].status == SOLVED
    assert_allclose(page["by_cg"].objective, page["solution"].objective, atol=1e-2)
    assert (uq.solve_batch(page["problems"], page["solver"]).status == SOLVED).all()


@checks("devices")
def devices(example):
    example.shorten_training()
    shrink(example, uq.families, "svm", 8 * jax.device_count())
    example.patch.setattr(jax.distributed, "initialize", lambda *_: None)  # see test_distributed.py
    page = pasted(example)
    assert (np.asarray(page["solutions"].status) == SOLVED).all()


@checks("sqp")
def sqp(example):
    example.shorten_training()
    page = pasted(example)
    assert page["result"].objective == pytest.approx(17.0140173)  # Hock and Schittkowski's 71
    assert_allclose(page["jacobian"], [[1.28, -0.96], [-0.96, 0.72]], atol=1e-4)
    assert (page["results"].status == SOLVED).all()
    assert len(page["qps"]) == page["results"].iterations.sum()
