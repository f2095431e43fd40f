"""What the examples must give on the pages about solving problems."""

import shlex
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import unrolled_qp as uq
from tests.helpers import SAMPLE, problems_in
from tests.manual.example import SOLVED, checks, simplex
from unrolled_qp.cli import main


@checks("index")
def start(example):
    example.shorten_training()
    page = example.run()
    assert_allclose(page["solution"].x, [0, 1, 0], atol=1e-6)
    assert (page["solutions"].status == SOLVED).all()


@checks("files")
def files(example):
    shutil.copy(SAMPLE, "HS118.QPS")
    assert uq.solve(example.run()["qp"]).status == SOLVED


@checks("adapters")
def adapters(example):
    example.shorten_training()
    page = example.run()
    assert_allclose(page["weights"].value, np.array([1.3, 0.7, 0, 1]) / 3, atol=1e-5)
    assert_allclose(page["gradients"].sum(axis=1), 0, atol=1e-6)  # the weights sum to one
    assert page["gradients"][:, 0].max() == pytest.approx(0.75)
    assert page["controller"].solve().info.status == "solved"
    assert_allclose([page["x"], page["same"]], [[0, 2]] * 2, atol=1e-6)


@checks("command-line")
def command_line(example):
    example.shorten_training()
    shutil.copy(SAMPLE, "plan.qps")
    problems_in(example.folder / "mine", 20)
    problems_in(example.folder / "new", 24)
    for line in example.blocks("sh")[0].splitlines():
        result = CliRunner().invoke(main, shlex.split(line, comments=True)[1:])
        assert (result.exit_code, result.stderr) == (0, ""), line
    assert uq.load_solver("certified.safetensors").certificate.failure_bound < 0.5


@checks("layer")
def layer(example):
    scores = np.array([[1.0, 0.5, -3], [0, 0, 0]])
    given = {"q": simplex().q, "target": jnp.zeros(3), "scores": scores, "next_scores": -scores}
    page = example.run(qp=simplex(), **given)
    assert page["is_reliable"]
    assert_allclose(page["gradient"], [0.3, -0.3, 0], atol=1e-5)
    assert_allclose(page["solution"].x, [[0, 0, 1], [1 / 3] * 3], atol=1e-5)


@checks("solving")
def solving(example):
    assert example.run()["found"]["fast/svm"].is_solved.all()
    assert (example.folder / "svm.svg").exists()
