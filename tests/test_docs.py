"""Runs the manual's examples as they are printed, but with short training and small families."""

import itertools
import re
import shlex
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import ROOT, SAMPLE, problems_in
from unrolled_qp.cli import main

DOCS = ROOT / "docs"
SOLVED = uq.Status.SOLVED


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / f"{page}.md").read_text(), re.S)


def run(page, chosen=slice(None), **given):
    """`given` has the names that the page leaves to its reader."""
    names = {"itertools": itertools, "jax": jax, "jnp": jnp, "np": np, "uq": uq} | given
    exec("\n".join(blocks(page)[chosen]), names)
    return names


def simplex():
    return uq.QP(np.eye(3), np.array([0.1, -0.2, 3]), A=np.ones(3), b=[1], lb=0)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def short(monkeypatch):
    train, tune = uq.train, uq.tune
    monkeypatch.setattr(uq, "train", lambda *a, **given: train(*a, **given | {"steps": 2}))
    monkeypatch.setattr(uq, "tune", lambda *a, **given: tune(*a, **given | {"trials": 2}))


def test_each_page_with_an_example_is_run_here():
    pages = {path.stem for path in DOCS.glob("*.md") if blocks(path.stem)}
    assert pages == set(
        re.findall(r'run\(\s*"([\w-]+)"', (ROOT / "tests/test_docs.py").read_text())
    )


def test_the_site_builds_with_sound_links_and_all_of_the_api(folder):
    command = sys.executable, "-m", "mkdocs", "build", "-f", ROOT / "mkdocs.yml", "-d", folder
    built = subprocess.run(command, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    listed = re.findall(r'id="unrolled_qp\.(\w+)', (folder / "api.html").read_text())
    assert set(uq.__all__) <= set(listed)
    linked = re.findall(r"\(docs/([\w.-]+)\)", (ROOT / "README.md").read_text())
    assert {path.name for path in DOCS.glob("*.md")} | {"speed.svg"} == set(linked)


def test_start(short):
    page = run("index")
    assert_allclose(page["solution"].x, [0, 1, 0], atol=1e-6)
    assert (page["solutions"].status == SOLVED).all()


def test_files():
    shutil.copy(SAMPLE, "HS118.QPS")
    assert uq.solve(run("files")["qp"]).status == SOLVED


def test_adapters(short):
    page = run("adapters")
    assert_allclose(page["weights"].value, np.array([1.3, 0.7, 0, 1]) / 3, atol=1e-5)
    assert_allclose(page["gradients"].sum(axis=1), 0, atol=1e-6)  # the weights sum to one
    assert page["gradients"][:, 0].max() == pytest.approx(0.75)
    assert page["controller"].solve().info.status == "solved"
    assert_allclose([page["x"], page["same"]], [[0, 2]] * 2, atol=1e-6)


def test_command_line(short, folder):
    shutil.copy(SAMPLE, "plan.qps")
    problems_in(folder / "mine", 20)
    problems_in(folder / "new", 24)
    for line in blocks("command-line", "sh")[0].splitlines():
        result = CliRunner().invoke(main, shlex.split(line, comments=True)[1:])
        assert (result.exit_code, result.stderr) == (0, ""), line
    assert uq.load_solver("certified.safetensors").certificate.failure_bound < 0.5


def test_layer():
    scores = np.array([[1.0, 0.5, -3], [0, 0, 0]])
    given = {"q": simplex().q, "target": jnp.zeros(3), "scores": scores, "next_scores": -scores}
    page = run("layer", qp=simplex(), **given)
    assert page["is_reliable"]
    assert_allclose(page["gradient"], [0.3, -0.3, 0], atol=1e-5)
    assert_allclose(page["solution"].x, [[0, 0, 1], [1 / 3] * 3], atol=1e-5)


@pytest.mark.slow
def test_the_page_on_a_new_policy_runs_and_its_policy_learns():
    assert len(blocks("new-policy")[0].splitlines()) < 30
    page = run("new-policy")
    before, after = page["found"].values()
    assert after.is_solved.all()
    assert after.steps.mean() < before.steps.mean() / 2
    jax.tree.map(assert_array_equal, page["reloaded"], page["solver"])


@pytest.mark.slow
def test_the_cart_pole_of_the_page_on_control_swings_up():
    assert len(blocks("control")[0].splitlines()) < 40
    page = run("control", slice(1))
    assert np.abs(page["state"]).max() < 0.1

    state, plan = np.array([0, np.pi, 0, 0]), page["cart_pole"].solve([0, np.pi, 0, 0])
    assert plan.status == SOLVED
    for force in np.asarray(plan.inputs):
        state = page["dynamics"](state, force)
        assert abs(force) <= 10
        assert abs(state[0]) <= 1 + 1e-6
    assert np.abs(state).max() < 0.02


@pytest.mark.slow
def test_the_safety_filter():
    given = {"dynamics": lambda x, u: x + u, "barrier": lambda x: 1 - x[0], "result": None}
    page = run("control", slice(1, None), state=np.zeros(2), wanted=np.ones(2) / 2, **given)
    assert_allclose(page["result"].input, [0.3, 0.5], atol=1e-3)


@pytest.mark.slow
def test_solving(folder):
    assert run("solving")["found"]["fast/svm"].is_solved.all()
    assert (folder / "svm.svg").exists()


@pytest.mark.slow
def test_training(short, monkeypatch):
    trained, train = [], uq.train
    monkeypatch.setattr(uq, "train", lambda *a, **given: trained.append(train(*a, **given)))
    run("training", problems=uq.families.double_integrator(16))
    assert [len(solver.record.seen) >= 16 for solver in trained] == [True, True]


@pytest.mark.slow
def test_tuning(short):
    assert run("tuning")["tuned"].policy == uq.load_solver("tuned.safetensors").policy


@pytest.mark.slow
def test_pac_bayes(short):
    page = run("pac-bayes", qp=uq.families.lasso(1, seed=2)[0])
    assert page["solver"].certificate.failure_bound < 0.1
    assert page["solution"].status == SOLVED


@pytest.mark.slow
def test_reinforcement(short):
    page = run("reinforcement", problems=uq.families.ill_conditioned(64, size=8))
    assert len(page["solver"].record.seen) >= 64


@pytest.mark.slow
def test_methods():
    solver = run("methods", qp=simplex())["solver"]
    assert_allclose(uq.solve(simplex(), solver, penalty=10.0).x, [0.35, 0.65, 0], atol=1e-4)


@pytest.mark.slow
def test_large(short, monkeypatch):
    svm = uq.families.large.svm
    monkeypatch.setattr(uq.families.large, "svm", lambda count, seed: svm(8, seed, size=500))
    page = run("large")
    assert (uq.solve_batch(page["problems"], page["solver"]).status == SOLVED).all()


@pytest.mark.slow
def test_devices(short, monkeypatch):
    monkeypatch.setattr(jax.distributed, "initialize", lambda: None)  # see test_distributed.py
    page = run("devices", batch=uq.families.svm(8))
    assert (np.asarray(page["solutions"].status) == SOLVED).all()


@pytest.mark.slow
def test_sqp(short):
    given = {"f": lambda x, p: (x - p) @ (x - p), "g": lambda x: x @ x - 1, "x0": np.zeros(2)}
    page = run("sqp", examples=3 * np.random.default_rng(0).normal(size=(8, 2)), **given)
    assert page["result"].objective == pytest.approx(17.0140173)  # Hock and Schittkowski's 71
    assert (page["results"].status == SOLVED).all()


@pytest.mark.slow
def test_tasks():
    page = run("tasks")
    assert page["drives"].arrived.mean() > 0.5
    assert np.mean(page["found"].status == SOLVED) > 0.5
