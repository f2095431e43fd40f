"""What the examples must give on the pages about solving problems."""

import shlex
import shutil

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import unrolled_qp as uq
from tests.helpers import SAMPLE, problems_in
from tests.manual.example import SOLVED, checks
from unrolled_qp.cli import main


@checks("index")
def start(example):
    example.shorten_training()
    page = example.run()
    assert_allclose(page["solution"].x, [0, 1, 0], atol=1e-6)
    assert (page["solutions"].status == SOLVED).all()


@checks("problems")
def problems(example):
    page = example.run()
    assert_allclose(
        uq.solve_batch(page["batch"]).x, np.array([[2, 1, 5], [3, 0, 3]]) / 3, atol=1e-5
    )
    assert_allclose(page["doubled"].G.todense(), [[2, 2, 0], [0, 2, 2]])
    assert_allclose(page["tripled"].G.todense(), [[3, 3, 0], [0, 3, 3]])
    assert (page["problems"].q.shape, page["problems"].h.shape) == ((8, 210), (8, 400))


@checks("workspace")
def workspace(example):
    page = example.run()
    assert_allclose(page["answers"], [[0, 1], [0.25, 0.75], [0.5, 0.5]], atol=1e-6)
    assert_allclose(page["steeper"].x, [0.8, 0.1], atol=1e-6)
    assert_allclose(page["guessed"].x, [0.8, 0.1], atol=1e-6)


@checks("statuses")
def statuses(example):
    solution = example.run()["solution"]
    assert solution.status == uq.Status.INFEASIBLE
    assert_allclose([*solution.x, solution.violation], 1, atol=1e-6)
    (z,) = solution.certificate.z
    assert 1 <= z <= 2
    assert_allclose(solution.certificate.z_box, [-z, -z])


@checks("files")
def files(example):
    solution = uq.solve(example.run()["qp"])
    assert_allclose([*solution.x, solution.objective], [0, 1, -4], atol=1e-5)


@checks("adapters")
def adapters(example):
    example.shorten_training()
    page = example.run()
    assert_allclose(page["weights"].value, np.array([1.3, 0.7, 0, 1]) / 3, atol=1e-5)
    assert_allclose(page["gradients"].sum(axis=1), 0, atol=1e-6)  # the weights sum to one
    assert page["gradients"][:, 0].max() == pytest.approx(0.75)
    assert page["controller"].solve().info.status == "solved"
    assert_allclose([page["x"], page["same_x"]], [[0, 2]] * 2, atol=1e-6)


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
    page = example.run()
    assert page["is_reliable"]
    assert_allclose(page["gradient"], [0.3, -0.3, 0], atol=1e-5)
    assert_allclose(page["solution"].x, [[0.75, 0.25, 0], [1 / 3] * 3], atol=1e-5)


@checks("solving")
def solving(example):
    page = example.run()
    assert_allclose([*page["solution"].x, *page["solution"].z], [0, 1, 2], atol=1e-7)
    assert_allclose(page["nearby"].x, [0.05, 0.95], atol=1e-5)
    assert page["soft"].status == uq.Status.RELAXED
    assert_allclose([*page["soft"].x, page["soft"].violation], [0.5, 1.5, 1], atol=1e-5)
    assert_allclose([*page["first"].x, *page["second"].x], [0, 1, 1, 0, 3], atol=1e-5)
    assert page["comparison"]["fast/random_qp"].is_solved.all()
    assert (example.folder / "convergence.svg").exists()
