"""The parts of benchmarks/papers on which its tables rest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.papers import osqp_package, tuned_osqp
from benchmarks.papers.counts import count_steps
from benchmarks.papers.tuned_osqp import Setting


@pytest.mark.parametrize(
    ("setting", "settings"),
    [
        (Setting("OSQP", 0.001, 10, 1.4), {"adaptive_rho_interval": 10}),
        (Setting("fixed", 1.0, 10, 1.2), {"adaptive_rho": False}),
    ],
)
def test_a_setting_takes_the_steps_and_factorisations_of_the_package(setting, settings):
    batch = uq.families.random_qp_eq(8)
    ours = count_steps(setting.solver, batch, 1e-3, 4000)
    theirs = osqp_package.counts(
        batch, 1e-3, 4000, rho=setting.rho, alpha=setting.alpha, **settings
    )
    assert ours.is_solved.all()
    assert_allclose(ours.steps, theirs.steps, atol=1)
    assert_array_equal(ours.factorisations, theirs.factorisations)


def test_the_admm_rule_recovers_from_a_poor_rho():
    batch = uq.families.random_qp_eq(8)
    fixed, adapted = (
        count_steps(Setting(rule, 0.001, 5).solver, batch, 1e-3, 1000) for rule in ("fixed", "ADMM")
    )
    assert 5 * adapted.steps.mean() < fixed.steps.mean()


def test_the_tuned_setting_saves_steps_on_other_problems():
    family = uq.families.random_qp_eq
    settings = tuned_osqp.best_of_each_rule(family(8, tuned_osqp.TUNING_SEED), max_iter=200)
    assert {setting.rule for setting in settings} == set(tuned_osqp.RULES)
    tuned, usual = (
        np.mean(count_steps(s.solver, family(8), 1e-3, 4000).steps)
        for s in (settings[0], Setting())
    )
    assert tuned < 0.8 * usual
