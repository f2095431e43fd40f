"""The path in pure JAX: lowered for CUDA and TPU, and run here in float32."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import ROOT, errors, in_jax, mixed_batch, scattered
from unrolled_qp.engine.batching import programs
from unrolled_qp.engine.core import backends
from unrolled_qp.kkt.native import library

# Part of the key of JAX's caches, which would otherwise reuse what it traced with the kernel.
_is_without_kernel = jax.make_user_context(False)


@contextlib.contextmanager
def without_kernel():
    """As on an accelerator."""
    with pytest.MonkeyPatch.context() as patch, _is_without_kernel(True):
        patch.setattr(library, "runs_here", lambda: False)
        yield


def run_in_pure_jax(function, *arguments):
    lowered = jax.jit(function).lower(*arguments)
    assert "@unrolled_qp_" not in lowered.as_text()
    return lowered.compile()(*arguments)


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


@pytest.mark.slow
def test_the_path_of_an_accelerator_solves_and_differentiates_in_float32():
    batch = uq.stack(scattered(17, seed) for seed in range(16))
    exact, expected = jax.jit(solution_and_gradient)(batch)
    with jax.enable_x64(False):
        assert "@unrolled_qp_" in jax.jit(solution_and_gradient).lower(in_float32(batch)).as_text()
        with without_kernel():
            solutions, gradient = run_in_pure_jax(solution_and_gradient, in_float32(batch))
    assert solutions.x.dtype == np.float32
    assert_array_equal(solutions.status, uq.Status.SOLVED)
    assert errors(batch, solutions, eps_rel=1e-5).max() < 2e-4
    is_reliable = np.asarray(exact.reliable_gradient & solutions.reliable_gradient)
    assert is_reliable.sum() >= 12
    assert_allclose(gradient.q[is_reliable], expected.q[is_reliable], atol=5e-3)


@pytest.mark.slow
def test_an_update_of_the_weights_lowers_and_runs_on_that_path_in_float32(monkeypatch):
    calls, call = {}, programs.call

    def recorded(function, *arguments):
        calls[function.__name__] = function, *arguments
        return call(function, *arguments)

    monkeypatch.setattr(programs, "call", recorded)
    batch = uq.stack(scattered(19, seed) for seed in range(16))
    weights = ROOT / "tests" / "files" / "release-054c442" / "default.safetensors"
    options = {"steps": 1, "depth": 2, "batch_size": 8, "gradient": "backprop", "progress": False}
    uq.train(batch, solver=weights, **options)
    assert_lowers(*calls["_descend"])

    estimates, (examples, numbers), shared = calls["_estimates"]
    numbered = in_float32(examples), numbers
    with jax.enable_x64(False):
        losses, gradients = jax.jit(lambda: estimates(numbered, shared))()
        with without_kernel():
            assert_lowers(estimates, numbered, shared)
            portable = run_in_pure_jax(estimates, numbered, shared)
    # The losses are logarithms. In float32, dense Cholesky adds about 1% to a stiff diagonal.
    assert_allclose(portable[0], losses, atol=0.05)
    cosines = np.sum(portable[1] * gradients, 1) / np.prod(
        np.linalg.norm([portable[1], gradients], axis=2), 0
    )
    assert np.median(cosines) > 0.99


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
