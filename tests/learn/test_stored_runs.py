"""Checkpoints of finished runs, as a release wrote them. Each must go on opening."""

import lzma

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from tests.helpers import ROOT
from unrolled_qp.learn import checkpoint
from unrolled_qp.solvers import tensor_file


def problems():
    return [uq.QP([[2, 1], [1, 2]], [k, -1], G=[[1, 1]], h=[0]) for k in range(-3, 3)]


def run(kind, path):
    if kind == "tune":
        return uq.tune(problems(), "adal", trials=4, checkpoint=path, progress=False)
    # Zero weights are the same on any processor.
    policy = jax.tree.map(jnp.zeros_like, uq.policies.RLQP(per_row=False))
    solver = uq.Solver(uq.methods.OSQP(), policy, budget=200)
    return uq.train(problems(), solver=solver, gradient=kind, steps=1, checkpoint=path)


@pytest.mark.parametrize("kind", ["td3", "ppo", "tune"])
def test_a_version_1_checkpoint_gives_its_result(kind, tmp_path):
    packed = (ROOT / "tests" / "files" / f"checkpoint-v1-{kind}.safetensors.xz").read_bytes()
    (path := tmp_path / "run").write_bytes(lzma.decompress(packed))
    _, stored = tensor_file.read(path, checkpoint.FORMAT)
    solver = run(kind, path)
    if kind == "tune":
        found = solver.policy.rho, solver.policy.equality_rho, solver.policy.alpha
        assert_array_equal(found, stored["constants"][stored["scores"].argmin()])
        with pytest.raises(ValueError, match="checkpoint of tune"):
            uq.load_solver(path)
    else:
        jax.tree.map(assert_array_equal, uq.load_solver(path), solver)
    for name, weights in tensor_file.named_arrays(solver).items():
        assert_array_equal(weights, stored[f"best_solver.{name}"])
    jax.tree.map(assert_array_equal, tensor_file.read(path, checkpoint.FORMAT)[1], stored)
