"""What commit 054c442 offered and stored must keep working. That commit wrote these files."""

import inspect
import json
import pickle
import pkgutil
import shutil

import jax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import ROOT, mixed, run_python
from unrolled_qp.learn import checkpoint
from unrolled_qp.solvers import tensor_file

RELEASE = ROOT / "tests" / "files" / "release-054c442"
# Each name on that commit's API page, with its parameters and its public attributes.
API = json.loads((RELEASE / "api.json").read_text())


@pytest.mark.parametrize("name", API)
def test_a_public_name_keeps_its_parameters_and_attributes(name):
    found, released = pkgutil.resolve_name(name), API[name]
    assert set(released["attributes"]) <= {*dir(found), *getattr(found, "__dataclass_fields__", ())}
    if "positional" in released:
        parameters = inspect.signature(found).parameters
        assert list(parameters)[: len(released["positional"])] == released["positional"]
        assert set(released["keywords"]) <= parameters.keys()


def test_a_fresh_interpreter_imports_the_results_from_their_released_modules():
    modules = [name.rpartition(".") for name in API if ".engine." in name or ".nonlinear." in name]
    lines = [f"from {module} import {name}" for module, _, name in modules if module not in API]
    assert len(lines) == 5
    assert run_python("\n".join([*lines, "print(Filtered.__name__)"]))[0] == "Filtered\n"


def test_a_solver_file_keeps_its_steps_record_and_certificate():
    solver = uq.load_solver(RELEASE / "solver.safetensors")
    recorded = json.loads((RELEASE / "solver.json").read_text())
    assert_allclose(uq.unroll(mixed(0), solver, steps=3).x, recorded["x"], atol=1e-4)
    assert solver.certificate.failure_bound == recorded["failure_bound"]
    assert len(solver.record.seen) == recorded["seen"] > 0
    assert "must be renewed with certify. It was measured with version 1" in str(solver.certificate)


def test_a_checkpoint_gives_the_solver_of_its_run(tmp_path):
    path = shutil.copy(RELEASE / "checkpoint.safetensors", tmp_path / "run")
    problems = [uq.QP([[2, 1], [1, 2]], [k, -1], G=[[1, 1]], h=[0]) for k in range(-3, 3)]
    opened = uq.load_solver(path)
    resumed = uq.train(problems, steps=50, checkpoint=path, progress=False)
    jax.tree.map(assert_array_equal, resumed, uq.load_solver(RELEASE / "solver.safetensors"))
    jax.tree.map(assert_array_equal, opened, resumed)
    assert tensor_file.read(path, checkpoint.FORMAT)[1]["step"] == 50


def test_a_pickled_solver_and_certificate_open():
    solver, certificate = pickle.loads((RELEASE / "objects.pickle").read_bytes())
    assert solver == uq.load_solver("osqp")
    assert certificate == uq.load_solver(RELEASE / "solver.safetensors").certificate
