"""kernel/core as a library of its own, with no XLA and no Python."""

import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

import unrolled_qp as uq
from tests.helpers import ROOT, mixed, oracle
from tests.kernel.builds import build
from unrolled_qp.engine.fused.tables import Analysed, tables_of
from unrolled_qp.problem.qp import arrays_of


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_the_core_builds_alone_and_solves(compiler, tmp_path):
    # In a copy, the core cannot reach the rest of kernel/.
    source = shutil.copytree(ROOT / "tests/kernel/standalone", tmp_path / "source")
    shutil.copytree(ROOT / "kernel/core", source / "core")
    build(source, tmp_path / "build", compiler, CMAKE_CXX_FLAGS="-Werror")

    qp = mixed(0)
    settings = {"max_iter": 100, "fallback_patience": 25, "eps_abs": 1e-9}
    arrays = {"tables": tables_of(Analysed.of(qp))} | arrays_of(qp) | settings
    lines = (" ".join([name, *map(repr, np.ravel(a).tolist())]) for name, a in arrays.items())
    program = tmp_path / "build" / "solve"
    status, *x = subprocess.check_output(program, input="\n".join(lines), text=True).split()
    assert int(status) == uq.Status.SOLVED
    assert_allclose(np.array(x, float), oracle(qp), atol=1e-7)
