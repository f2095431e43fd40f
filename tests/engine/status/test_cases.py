"""Small awkward problems, model-written after faults that users report against other solvers."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from tests.helpers import ROOT, assert_claim_holds

CASES = {path.stem: json.loads(path.read_text()) for path in (ROOT / "tests/cases").glob("*.json")}
# With P or the rows nearly singular, residuals do not pin x down.
LOOSE_IN_X = ("ill-conditioned-p", "nearly-parallel-equalities")
MESSAGES = {
    "lb exceeds ub": "exceeds ub",
    "P not positive semidefinite": "not positive semidefinite",
    "infinite entry in G": r"G\[0, 1\] is inf",
    "NaN in q": r"q\[1\] is NaN",
    "P not symmetric": "not symmetric",
}


def arrays_of(name):
    def array(values):  # infinities and NaN are strings
        values = np.array(values)
        return values.astype(float) if values.dtype.kind == "U" else values

    return {key: array(v) for key, v in CASES[name].items() if key not in ("about", "expect")}


def names(is_valid):
    return sorted(k for k, v in CASES.items() if (v["expect"]["status"] != "invalid") == is_valid)


def test_all_cases_are_here():
    assert (len(names(is_valid=True)), len(names(is_valid=False))) == (35, 5)


@pytest.mark.parametrize("name", names(is_valid=True))
def test_each_case_gives_its_stated_result(name):
    qp, expected = uq.QP(**arrays_of(name)), CASES[name]["expect"]
    solution = uq.solve(qp)
    assert uq.Status(int(solution.status)).name == expected["status"].upper()
    assert_claim_holds(Arrays.of(qp), solution)
    if "objective" in expected:
        assert_allclose(solution.objective, expected["objective"], rtol=1e-6)
    if "x" in expected and name not in LOOSE_IN_X:
        assert_allclose(solution.x, expected["x"], rtol=1e-6, atol=1e-5)
    if "min_l1_violation" in expected:
        assert_allclose(solution.violation, expected["min_l1_violation"], rtol=1e-6)


@pytest.mark.parametrize("name", names(is_valid=False))
def test_each_invalid_case_is_refused_with_its_cause(name):
    arrays = arrays_of(name)
    with pytest.raises(ValueError, match=MESSAGES[CASES[name]["expect"]["cause"]]):
        uq.solve(uq.QP(**arrays))
    full = {"G": np.zeros((1, 2)), "h": np.ones(1), "lb": np.full(2, -9.0), "ub": np.full(2, 9.0)}
    assert traced_status(full | arrays) == uq.Status.INVALID


@jax.jit
def traced_status(arrays):
    return uq.solve(uq.QP(**arrays)).status
