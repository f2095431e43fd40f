"""Runs the notebooks' code at small sizes, without a kernel."""

import json
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from notebooks.refresh import DIGEST_KEY, run_digest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def check_train_and_compare(found, solutions, **_):
    assert all(result.is_solved.all() for result in found.values())
    steps = {label: result.steps.mean() for label, result in found.items()}
    assert steps["trained"] < steps["default"] < steps["osqp"]
    assert_array_equal(solutions.iterations, found["trained"].steps)


def check_layer(gradient, differences, curves, losses, predicted, error, **_):
    assert_allclose([gradient, differences], [[0.5, -0.5, 0]] * 2, atol=1e-6)
    (shares, slopes), (smoothed_shares, smoothed_slopes) = curves[0], curves[1e-2]
    assert_allclose(smoothed_shares, shares, atol=1e-6)
    assert abs(slopes[0]) < 1e-6
    assert smoothed_slopes.min() > 1e-3
    assert losses[-1] < losses[0] / 10
    assert error < 0.06
    assert_allclose(predicted.sum(axis=1), 1, atol=1e-5)


def check_control(plans, drives, clearance, distance, **_):
    for plan in plans:
        assert plan.status == uq.Status.SOLVED
        assert clearance(plan.states) > -1e-5
        assert distance(plan.states[-1]) < 0.15
    (naive, _), (filtered, _) = drives["naive"], drives["filtered"]
    assert clearance(naive) < -0.5
    assert clearance(filtered) > 0
    assert distance(filtered[-1]) <= 0.15


def check_pac_bayes(certificate, certified, observed, **_):
    assert certificate.divergence > 0
    assert all((certified[name] <= observed[name]).all() for name in ("prior", "posterior"))
    assert certified["posterior"][-1] > certified["prior"][-1] > 0


def check_research(found, curves, pdhg, warm, **_):
    steps = {label: result.steps.mean() for label, result in found.items()}
    assert all(result.is_solved.all() for result in found.values())
    assert steps["PDHG, learned start"] < steps["PDHG, trained"] < steps["PDHG, untrained"]
    assert_array_equal(warm.policy.log_sizes, pdhg.policy.log_sizes)
    assert list(map(list, curves.values())) == [[50], [50, 100, 150, 200]]


# For each notebook: the values that replace its parameters, its number of figures, and its check.
SMALL = {
    "train_and_compare": (
        {"hours": 6, "training_count": 80, "unseen_count": 16, "training_steps": 150},
        2,
        check_train_and_compare,
    ),
    "layer": ({"example_count": 32, "training_steps": 300}, 2, check_layer),
    "research": (
        {"training_count": 64, "unseen_count": 8, "method_updates": 50, "start_updates": 200},
        1,
        check_research,
    ),
    "control": ({"start_count": 2}, 2, check_control),
    "pac_bayes": (
        {"variables": 4, "problem_count": 200, "training_steps": 100, "step_limits": [10]},
        1,
        check_pac_bayes,
    ),
}


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def code_cells(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def is_fresh(notebook):
    return notebook["metadata"].get(DIGEST_KEY) == run_digest(notebook)


@pytest.fixture
def shown(monkeypatch):
    """The figures that `plt.show` was called on. A notebook's settings are undone afterwards."""
    figures = []

    def show():
        figures.append(plt.gcf())
        plt.close()

    plt.switch_backend("Agg")
    monkeypatch.setattr(plt, "show", show)
    with matplotlib.rc_context():
        yield figures
    plt.close("all")


@each_notebook
@pytest.mark.slow
def test_notebook_shows_what_it_says_at_a_small_size(path, shown):
    sizes, figure_count, check = SMALL[path.stem]
    cells, variables = code_cells(read(path)), {"__name__": "__main__"}
    (parameters,) = (cell for cell in cells if "parameters" in cell["metadata"].get("tags", ()))
    for number, cell in enumerate(cells, 1):
        exec(compile("".join(cell["source"]), f"<{path.name}, cell {number}>", "exec"), variables)
        if cell is parameters:
            assert sizes.keys() <= variables.keys()
            variables |= sizes

    check(**variables)
    figures = {*shown, *(value for value in variables.values() if isinstance(value, Figure))}
    assert len(figures) == figure_count
    assert all(axes.has_data() for figure in figures for axes in figure.axes)


@each_notebook
def test_notebook_is_stored_with_the_outputs_of_one_clean_run(path):
    cells = code_cells(read(path))
    assert_array_equal([cell["execution_count"] for cell in cells], 1 + np.arange(len(cells)))
    assert not any("execution" in cell["metadata"] for cell in cells), "it holds timestamps"
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == SMALL[path.stem][1]
    assert path.stat().st_size < 250_000


@each_notebook
def test_stored_outputs_come_from_the_stored_code(path):
    assert is_fresh(read(path)), f"Run python notebooks/refresh.py notebooks/{path.name}"


@pytest.mark.parametrize("edited", ["code", "output", "markdown"])
def test_editing_code_or_output_makes_a_notebook_stale_but_editing_text_does_not(edited):
    notebook = read(NOTEBOOKS[0])
    assert is_fresh(notebook)
    cell = next(cell for cell in code_cells(notebook) if cell["outputs"])
    lines = {
        "code": cell["source"],
        "output": cell["outputs"][0]["text"],
        "markdown": notebook["cells"][0]["source"],
    }
    lines[edited][0] += "1"
    assert is_fresh(notebook) == (edited == "markdown")


def test_every_notebook_is_found():
    assert {path.stem for path in NOTEBOOKS} == SMALL.keys()
