"""Learning the l1 problems of infeasible QPs, and from warm starts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import member, mixed, mixed_batch, oracle
from unrolled_qp.learn.data import dataset
from unrolled_qp.learn.losses import log_residuals
from unrolled_qp.learn.measure import Measure

INFEASIBLE = mixed_batch(384, infeasible=True)
PENALTY = np.random.default_rng(0).uniform(5, 20, (384, 9))


def test_the_references_solve_the_l1_problems_and_have_no_loss():
    (examples,) = dataset.usable_examples(dataset.batches_of(INFEASIBLE[:4], PENALTY[:4]), True)
    for index, x in enumerate(examples.references.x):
        assert_allclose(x, oracle(INFEASIBLE[index], PENALTY[index]), atol=1e-6)
    from_there = examples._replace(start=examples.references)
    losses = Measure(log_residuals, 1).of_each(uq.load_solver("default"), from_there, None)
    assert losses[:, 0].max() < 0.05


@pytest.mark.slow
def test_training_saves_steps_and_its_checkpoint_knows_the_penalty(tmp_path):
    untrained = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast())
    options = {
        "solver": untrained,
        "steps": 1500,
        "checkpoint": tmp_path / "run",
        "progress": False,
    }
    trained = uq.train(INFEASIBLE[:256], penalty=PENALTY[:256], **options)
    before, after = uq.evaluate(
        [untrained, trained], INFEASIBLE[256:], penalty=PENALTY[256:]
    ).values()
    assert after.is_solved.all()
    assert after.steps.mean() < 0.8 * before.steps.mean()
    with pytest.raises(ValueError, match="other penalty"):
        uq.train(INFEASIBLE[:256], penalty=3, **options)


def test_a_list_takes_a_setting_for_each_item():
    solutions = uq.solve_batch(INFEASIBLE[:4], penalty=PENALTY[:4])
    items = [INFEASIBLE[0], INFEASIBLE[1:3], INFEASIBLE[3]]
    penalty = [PENALTY[0], PENALTY[1:3], PENALTY[3]]
    starts = [member(solutions, 0), member(solutions, slice(1, 3)), None]
    (found,) = uq.evaluate("default", items, penalty=penalty, warm_start=starts).values()
    assert found.is_solved.all()
    assert_array_equal(found.steps > 0, [False, False, False, True])


@pytest.mark.parametrize(
    ("problems", "options", "message"),
    [
        ([mixed(0), mixed(1)], {"penalty": PENALTY[0]}, "one entry for each item"),
        (INFEASIBLE, {"penalty": PENALTY[:3]}, "does not fit the batch"),
        (INFEASIBLE[:4], {"penalty": -PENALTY[:4]}, "In problem 0, penalty"),
        (INFEASIBLE, {"warm_start": np.zeros(8)}, "does not fit the batch"),
    ],
)
def test_settings_that_do_not_fit_raise(problems, options, message):
    with pytest.raises(ValueError, match=message):
        uq.train(problems, **options)
