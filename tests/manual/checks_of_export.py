"""What the examples must give on the pages that end in C."""

import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import unrolled_qp as uq
from tests.export.toolchains import programs_for
from tests.helpers import SAMPLE, oracle
from tests.manual.example import SOLVED, checks
from unrolled_qp.cli import main


def output_of_c(example):
    """Exports as the page says. Its program is linked with a solver that is compiled already."""
    _, *arguments = shlex.split(example.blocks("sh")[0])
    assert CliRunner().invoke(main, arguments).exit_code == 0
    folder = Path(arguments[-1])
    (folder / "example.c").write_text(example.blocks("c")[0])
    (solver,) = programs_for(example.folder, "clang").folder.rglob("libunrolled_qp.a")
    sources = folder / "example.c", *folder.glob("src/*.c")
    flags = "-std=c99", "-Wall", "-Werror", "-pedantic", f"-I{folder}/include"
    subprocess.run(["clang", *flags, *sources, solver, "-lstdc++", "-lm"], check=True)
    return subprocess.check_output("./a.out", text=True).split()


@checks("export")
def export(example):
    shutil.copy(SAMPLE, "plan.qps")
    status, objective = output_of_c(example)
    assert status == "SOLVED"
    expected = uq.Workspace(uq.load(SAMPLE)).solve(q=0).objective
    assert float(objective) == pytest.approx(expected, abs=1e-4)


@checks("linear-mpc")
def linear_mpc(example):
    example.shorten_training()
    page = example.run()
    assert np.abs(page["state"]).max() < 0.01
    assert_allclose(page["first"].x, oracle(page["problems"][0]), atol=1e-4)
    assert page["first"].x[0] == pytest.approx(-0.05, abs=1e-6)
    assert page["plan"].status == SOLVED
    assert_allclose(page["plan"].x, oracle(page["problems"][-1]), atol=1e-4)
    assert page["steps_if_shifted"] < page["steps"]
    assert_allclose(np.array(output_of_c(example), float), page["state"], atol=1e-6)
