import json

import jax.numpy as jnp
from click.testing import CliRunner

import unrolled_qp as uq
from tests.helpers import ROOT
from tests.learn.test_open_training import Length, Step
from unrolled_qp.cli import main


def info(*arguments):
    result = CliRunner().invoke(main, ["info", *map(str, arguments)])
    assert result.exit_code == 0, result.output
    return result.stdout


def test_a_file_with_a_users_own_classes_is_described(tmp_path):
    uq.save_solver(tmp_path / "mine", uq.Solver(Step(), Length(jnp.zeros(3)), budget=7))
    assert "method:         Step (not built in)" in info(tmp_path / "mine")
    facts = json.loads(info(tmp_path / "mine", "--json"))
    assert (facts["policy"]["class"], facts["budget"], facts["weights"]) == ("Length", 7, 3)


def test_so_are_a_checkpoint_and_a_certificate_that_must_be_renewed():
    assert "problems seen:  10" in info(ROOT / "tests" / "files" / "checkpoint-v2.safetensors")
    assert "must be renewed" in info(ROOT / "tests" / "files" / "solver-v3.safetensors")
