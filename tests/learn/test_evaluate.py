import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import errors, mixed, mixed_batch


def test_results_follow_the_callers_order_over_mixed_sizes():
    problems = [mixed(0), uq.QP([[2]], [1], lb=0), mixed(1, infeasible=True), mixed(2)]
    found = uq.evaluate([None, "interior-point", "default"], problems, max_iter=60)
    assert list(found) == ["default", "interior-point", "default (3)"]
    options = {"eps_abs": 1e-3, "eps_rel": 0, "max_iter": 60, "fallback": False}
    for label in ("default", "interior-point"):
        assert_array_equal(found[label].is_solved, [True, True, False, True])
        steps = [uq.solve(qp, label, **options).iterations for qp in problems]
        assert_array_equal(found[label].steps, steps)
        row = next(line for line in str(found).splitlines() if line.startswith(label))
        assert row.split()[1:3] == ["75.0%", f"{np.mean(steps):.1f}"]


def test_any_method_can_be_counted_by_the_looser_test_of_osqp():
    batch, options = mixed_batch(8), {"eps_abs": 1e-3, "eps_rel": 1e-1}
    strict, loose = (
        uq.evaluate("interior-point", batch, **options, test=test)["interior-point"]
        for test in ("strict", "osqp")
    )
    assert loose.is_solved.all()
    assert set(strict.steps - loose.steps) <= {0, 1}


def test_the_plot_shows_the_residuals_that_an_independent_check_finds(tmp_path, monkeypatch):
    batch = mixed_batch(8)
    found = uq.evaluate({"mine": "interior-point"}, batch)
    paths = [uq.unroll(qp, "interior-point", steps=4) for qp in batch]
    expected = [errors([qp] * 4, path) for qp, path in zip(batch, paths, strict=True)]
    assert_allclose(found.residuals("mine", 4)[:, 1:], expected, atol=1e-9)

    convergence, solved = found.plot(tmp_path / "plot.svg", steps=4).axes
    assert_allclose(convergence.lines[0].get_ydata()[1:], np.median(expected, axis=0), atol=1e-9)
    assert solved.lines[0].get_ydata()[-1] == 1
    assert "<svg" in (tmp_path / "plot.svg").read_text()

    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"unrolled-qp\[plots\]"):
        found.plot()


@pytest.mark.parametrize(
    ("solvers", "problems", "options", "message"),
    [
        ([], mixed(0), {}, "no solvers"),
        ("default", [], {}, "no problems"),
        ("default", [mixed(0), mixed(1).replace(q=np.nan)], {}, "In problem 1, q"),
        ("osqp", mixed(0), {"test": "loose"}, "strict"),
        ("osqp", mixed(0), {"test": "osqp", "fallback": True}, "without the fallback"),
    ],
)
def test_bad_calls_raise(solvers, problems, options, message):
    with pytest.raises(ValueError, match=message):
        uq.evaluate(solvers, problems, **options)
