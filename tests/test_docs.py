import re

import jax
import numpy as np
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from tests.helpers import ROOT


def test_the_page_on_a_new_policy_runs_and_its_policy_learns(tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "new-policy.md").read_text(), re.S)
    assert len(blocks[0].splitlines()) < 30
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks), page := {})
    before, after = page["found"].values()
    assert after.is_solved.all()
    assert after.steps.mean() < before.steps.mean() / 2
    jax.tree.map(assert_array_equal, page["reloaded"], page["solver"])


def test_the_cart_pole_of_the_page_on_control_swings_up():
    block = re.search(r"```python\n(.*?)```", (ROOT / "docs" / "control.md").read_text(), re.S)[1]
    assert len(block.splitlines()) < 40
    exec(block, page := {})
    assert np.abs(page["state"]).max() < 0.1

    state, plan = np.array([0, np.pi, 0, 0]), page["cart_pole"].solve([0, np.pi, 0, 0])
    assert plan.status == uq.Status.SOLVED
    for force in np.asarray(plan.inputs):
        state = page["dynamics"](state, force)
        assert abs(force) <= 10
        assert abs(state[0]) <= 1 + 1e-6
    assert np.abs(state).max() < 0.02
