"""The path in pure JAX: lowered for CUDA and TPU, and run here in float32."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import errors, in_jax, mixed_batch, scattered
from unrolled_qp.engine import backends, programs
from unrolled_qp.kkt.native import library


def in_float32(tree):
    return jax.tree.map(lambda array: np.asarray(array, np.float32), tree)


def solution_and_gradient(batch):
    def total(batch):
        solutions = jax.vmap(uq.solve)(batch)
        return jnp.sum(solutions.x**2), solutions

    return jax.grad(total, has_aux=True)(batch)[::-1]


def assert_lowers(function, *arguments):
    """`jax.export` itself refuses a host callback, and any call of our kernel."""
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    calls = set(re.findall(r"custom_call @(\w+)", exported.mlir_module()))
    assert all(re.match("cu|Cholesky", name) for name in calls), calls


def test_solving_and_differentiating_lower_from_a_machine_without_an_accelerator():
    batch = in_float32(mixed_batch(3))
    with jax.enable_x64(False):
        assert_lowers(solution_and_gradient, batch)


@pytest.mark.parametrize("backend", [None, "cg"])
def test_a_gradient_through_the_steps_lowers(backend):
    def loss(solver, batch):
        return jax.vmap(lambda qp: uq.unroll(qp, solver, steps=3).x)(batch).sum()

    with jax.enable_x64(False):
        assert_lowers(jax.grad(loss), in_jax("default", backend), uq.families.svm(2))


def test_the_path_of_an_accelerator_trains_solves_and_differentiates(monkeypatch):
    # Sizes that no other test has, since JAX would reuse what it traced with the kernel.
    batch, others = (uq.stack(scattered(n, seed) for seed in range(16)) for n in (17, 19))
    exact, expected = jax.jit(solution_and_gradient)(batch)
    monkeypatch.setattr(library, "runs_here", lambda: False)
    calls, call = {}, programs.call

    def recorded(function, *arguments):
        calls[function.__name__] = function, *arguments
        return call(function, *arguments)

    monkeypatch.setattr(programs, "call", recorded)
    options = {"steps": 3, "batch_size": 4, "depth": 4, "progress": False}
    uq.train(others, loss="residual", **options)
    assert_lowers(*calls["_estimates"])
    assert_lowers(*calls["_descend"])

    with jax.enable_x64(False):
        solutions, gradient = jax.jit(solution_and_gradient)(in_float32(batch))
    assert solutions.x.dtype == np.float32
    assert_array_equal(solutions.status, uq.Status.SOLVED)
    assert errors(batch, solutions, eps_rel=1e-5).max() < 2e-4
    is_reliable = np.asarray(exact.reliable_gradient & solutions.reliable_gradient)
    assert is_reliable.sum() >= 12
    assert_allclose(gradient.q[is_reliable], expected.q[is_reliable], atol=5e-3)


@pytest.mark.parametrize(
    ("problem", "backend"),
    [
        (lambda: uq.families.random_qp(1), "dense"),
        (lambda: uq.families.lasso(1), "sparse"),
        (lambda: uq.families.large.banded(1, size=3000), "sparse"),
        (lambda: uq.families.large.svm(1, size=3000), "cg"),
    ],
)
def test_the_fill_decides_the_back_end_of_an_accelerator(problem, backend):
    assert backends.portable(problem()) == backend
