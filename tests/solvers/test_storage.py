import copy
import json
import os
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
import safetensors
import safetensors.numpy
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import ROOT, mixed
from tests.methods.test_methods import Constant
from unrolled_qp.solvers.catalogue import builtin_names

VERSION_1 = ROOT / "tests" / "files" / "solver-v1.safetensors"


@pytest.fixture
def path(tmp_path):
    uq.save_solver(tmp_path / "mine.safetensors", uq.load_solver(VERSION_1))
    return tmp_path / "mine.safetensors"


@pytest.mark.parametrize(
    "solver",
    [
        uq.Solver(uq.methods.FlexQP(), uq.policies.Fast(3, width=5), budget=7, backend="dense"),
        uq.load_solver("flexqp"),
        uq.load_solver("interior-point"),
        *map(uq.load_solver, ["superadmm", "adal", "rlqp-scalar", "interior-point-ppo"]),
        uq.Solver(uq.methods.IRWA(), uq.policies.IRWARule(eta=np.float32(0.5)), backend="cg"),
        uq.Solver(uq.methods.RegularisedInteriorPoint(), uq.policies.FixedDecay(z=0.3)),
        uq.Solver(uq.methods.OSQP(scaling=0), uq.policies.OSQPRule(alpha=1.9, adaptive_rho=False)),
        uq.load_solver("deep-flexqp/huber").stochastic(0.02),
    ],
)
def test_a_solver_comes_back_whole(tmp_path, solver):
    uq.save_solver(tmp_path / "mine", solver)
    loaded = uq.load_solver(str(tmp_path / "mine"))
    assert jax.tree.structure(loaded) == jax.tree.structure(solver)
    jax.tree.map(assert_array_equal, loaded, solver)
    assert os.listdir(tmp_path) == ["mine"]


@pytest.mark.parametrize("name", {name.split("/")[0]: name for name in builtin_names()}.values())
def test_every_kind_of_solver_pickles(name):
    solver = uq.load_solver(name)
    for again in pickle.loads(pickle.dumps(solver)), copy.deepcopy(solver), copy.copy(solver):
        jax.tree.map(assert_array_equal, again, solver)
        assert (again.record.seen, again.certificate) == (solver.record.seen, solver.certificate)


def test_so_does_one_whose_own_start_holds_a_function_of_jax():
    start = eqx.nn.MLP(2, 3, 4, 1, final_activation=jax.numpy.tanh, key=jax.random.key(0))
    solver = uq.Solver(uq.methods.FlexQP(), uq.policies.ActiveSetRule(), start=start)
    assert_array_equal(pickle.loads(pickle.dumps(solver)).start(np.ones(2)), start(np.ones(2)))


def test_weights_that_are_not_contiguous_survive(path):
    solver = jax.tree.map(np.asfortranarray, uq.load_solver(path))
    uq.save_solver(path, solver)
    jax.tree.map(assert_array_equal, uq.load_solver(path), solver)


def test_a_version_1_file_opens_and_takes_the_same_steps():
    solver = uq.load_solver(VERSION_1)
    assert (solver.budget, solver.policy.width) == (30, 4)
    recorded = json.loads(VERSION_1.with_suffix(".json").read_text())
    assert_allclose(uq.unroll(mixed(0), solver, steps=3).x, recorded, atol=1e-4)


def test_a_version_2_file_opens_with_its_posterior_record_and_certificate():
    solver = uq.load_solver(VERSION_1.with_name("solver-v2.safetensors"))
    recorded = json.loads(VERSION_1.with_name("solver-v2.json").read_text())
    assert solver.certificate.failure_bound == recorded["failure_bound"]
    assert_allclose(solver.posterior.divergence, solver.certificate.divergence)
    assert solver.certificate.divergence > 0
    with pytest.raises(ValueError, match="trained on problem 0"):
        uq.certify(solver, mixed(0))
    path = uq.unroll(mixed(0), solver, steps=3, key=jax.random.key(0))
    assert_allclose(path.x, recorded["x"], atol=1e-4)


def test_a_version_3_file_says_how_its_certificate_was_run():
    old, new = (uq.load_solver(VERSION_1.with_name(f"solver-v{v}.safetensors")) for v in (2, 3))
    assert "a cold start and without a penalty" in old.certificate.assumptions[-1]
    assert (new.certificate.has_penalty, new.certificate.has_warm_start) == (True, True)
    jax.tree.map(assert_array_equal, new.policy, uq.load_solver(VERSION_1).policy)


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        uq.save_solver(path, uq.load_solver("flexqp"))
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_damage_anywhere_is_noticed(path):
    whole = path.read_bytes()
    cut = [whole[:end] for end in range(0, len(whole), 13)]
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(len(whole))]
    foreign = [pickle.dumps({"weights": 1}), safetensors.numpy.save({"weights": np.ones(2)})]
    for content in cut + flipped + foreign:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"mine\.safetensors"):
            uq.load_solver(path)


def test_a_newer_file_says_to_upgrade(path):
    with safetensors.safe_open(path, "numpy") as file:
        header = json.loads(file.metadata()["unrolled_qp"]) | {"version": 99}
    safetensors.numpy.save_file({}, path, {"unrolled_qp": json.dumps(header)})
    with pytest.raises(ValueError, match=r"version 99, newer .* Upgrade"):
        uq.load_solver(path)


def test_other_mistakes_get_a_clear_error(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"neither a file nor a built-in .* fast/svm"):
        uq.load_solver("fast/smv")
    with pytest.raises(ValueError, match="holds a solver, not a checkpoint"):
        uq.train([mixed(0), mixed(1)], checkpoint=VERSION_1)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        uq.save_solver(tmp_path / "absent" / "mine", uq.load_solver("flexqp"))


def test_a_policy_of_ones_own_opens_only_into_one_like_it(path):
    def solver(**weights):
        return uq.Solver(uq.methods.FlexQP(), Constant(**weights))

    uq.save_solver(path, solver(sigma=0.25))
    assert uq.load_solver(path, like=solver()).policy.sigma == 0.25
    for like in (None, uq.load_solver("default"), solver(sigma=np.ones(2))):
        with pytest.raises(ValueError, match=r"policy Constant, which is not built in.* like="):
            uq.load_solver(path, like=like)


def test_a_solver_loaded_inside_jit_holds_no_tracer(path):
    loaded = []
    jax.jit(lambda: loaded.append(uq.load_solver(path)))()
    jax.tree.map(assert_array_equal, loaded[0], uq.load_solver(path))
