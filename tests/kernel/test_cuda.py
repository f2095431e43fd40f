"""The CUDA kernel as far as it can be checked without a GPU. test_parity.py has more."""

import functools
import importlib.util
import shutil
import subprocess

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from benchmarks.differences import central_difference, random_direction
from tests.helpers import ROOT, assert_claim_holds, errors, member, mixed, mixed_batch, oracle
from tests.kernel import builds
from tests.kernel.emulation import emulated
from tests.planted import awkward
from unrolled_qp.engine import chunks
from unrolled_qp.engine.fused import launch
from unrolled_qp.kkt import capacity
from unrolled_qp.kkt.native import cuda
from unrolled_qp.problem.held import held_by


def on_warps(*warps):
    """Each is a warp's size, and the threads for each problem."""
    return pytest.mark.parametrize("warp", warps, ids=lambda warp: f"{warp[1]}of{warp[0]}")


warps = on_warps((1, 1), (4, 1), (4, 2), (4, 4))


@functools.partial(jax.jit, static_argnames="fallback")
def solve_all(batch, solver=None, **options):
    return jax.vmap(lambda qp: uq.solve(qp, solver, **options))(batch)


@jax.jit
@functools.partial(jax.grad, argnums=(0, 1))
def gradient_of(batch, penalty):
    found = solve_all(batch, penalty=penalty)
    return found.x.sum() + (found.z.sum() + found.z_box.sum()) / 3 + found.objective.sum()


def assert_gradients_agree(actual, expected, tolerance):
    for one, other in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert_allclose(one, other, rtol=0, atol=tolerance * np.abs(other).max(initial=1))


@warps
@pytest.mark.parametrize("fallback", [True, False])
def test_the_warps_alone_make_only_true_claims(warp, fallback):
    batch = awkward()[50:61]
    with emulated(*warp):
        found = solve_all(batch, fallback=fallback, max_iter=100)
    assert np.mean(found.status <= uq.Status.UNBOUNDED) > 0.6
    for index, qp in enumerate(batch):
        assert_claim_holds(Arrays.of(qp), member(found, index))


@warps
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-5), (np.float32, 1e-2)])
def test_the_warps_alone_find_the_gradient(warp, dtype, rtol):
    batch = mixed_batch(3)
    with emulated(*warp):
        total = jax.jit(jax.grad(lambda batch: solve_all(batch).x.sum()))
        gradient = total(jax.tree.map(lambda array: array.astype(dtype), batch))
    direction = random_direction(batch[-1], seed=0)
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, member(gradient, -1), direction)))
    assert_allclose(slope, central_difference(batch[-1], direction).x.sum(), rtol=rtol)


@on_warps((32, 1), (32, 8), (32, 32))
def test_a_real_warp_agrees_with_the_cpu(warp):
    batch, penalty = mixed_batch(3), np.float64(2)
    expected = solve_all(batch, penalty=penalty), gradient_of(batch, penalty)
    with emulated(*warp):
        program = gradient_of.lower(batch, penalty).as_text()
        found = solve_all(batch, penalty=penalty), gradient_of(batch, penalty)
    assert (program.count("custom_call"), program.count("@unrolled_qp_cuda_")) == (2, 2)
    assert_array_equal(found[0].iterations, expected[0].iterations)
    assert_array_equal(found[0].reliable_gradient, expected[0].reliable_gradient)
    assert_allclose(found[0].x, [oracle(qp, penalty) for qp in batch], atol=1e-5)
    assert_gradients_agree(found[1], expected[1], 1e-8)


@pytest.mark.parametrize("family", ["random_qp_eq", "portfolio"])
def test_long_columns_and_a_constant_block_are_shared_among_threads(family):
    batch = getattr(uq.families, family)(2, seed=3)
    expected = solve_all(batch)
    with emulated(4, 2):
        found = solve_all(batch)
    assert_array_equal(found.iterations, expected.iterations)
    assert errors(batch, found, eps_rel=1e-9).max() <= 1e-6


def test_a_result_depends_neither_on_the_other_problems_nor_on_the_order_of_threads():
    batch, order = awkward()[50:61], np.random.default_rng(0).permutation(11)
    with emulated(4, 2):
        whole, shuffled = (solve_all(b, fallback=True, max_iter=100) for b in (batch, batch[order]))
    jax.tree.map(assert_array_equal, shuffled, member(whole, order))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@on_warps((1, 1), (2, 2))
def test_the_arena_suffices_on_the_deepest_paths(warp, dtype):
    # The kernel traps if it does not. These have rays, certificates and singular systems.
    batch, penalty = awkward(dtype)[:48], dtype(2)
    with emulated(*warp):
        statuses = solve_all(batch, penalty=penalty).status
        gradient = gradient_of(batch, penalty)
    assert {uq.Status.SOLVED, uq.Status.RELAXED, uq.Status.UNBOUNDED} <= set(statuses.tolist())
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_arrays_and_weights_may_be_shared_along_any_axis():
    solvers = [uq.Solver(uq.methods.FlexQP(), uq.policies.Fast(seed, width=5)) for seed in range(3)]
    stacked = jax.tree.map(lambda *weights: np.stack(weights), *solvers)
    each = jax.jit(jax.vmap(lambda solver: solve_all(mixed_batch(2), solver, max_iter=3).x))
    expected = each(stacked)
    with emulated(4, 1):
        assert_allclose(each(stacked), expected, atol=1e-4)
    assert np.abs(expected[0] - expected[1]).max() > 1e-3


def test_a_launch_keeps_its_time_limit():
    batch = mixed_batch(3)
    with emulated(4, 2):
        late, timely = (uq.solve_batch(batch, time_limit=limit) for limit in (1e-9, 1e3))
    assert_array_equal(late.status, uq.Status.TIME_LIMIT)
    assert_array_equal(timely.status, uq.Status.SOLVED)


def test_one_problem_an_empty_batch_and_bad_data():
    with emulated(4, None):
        assert_allclose(uq.solve(mixed(0)).x, oracle(mixed(0)), atol=1e-6)
        assert uq.solve_batch(mixed_batch(3)[:0]).x.shape == (0, 8)
        with pytest.raises(ValueError, match="q"):
            uq.solve(mixed(0).replace(q=np.nan))


def test_a_large_factor_is_left_to_jax():
    root = np.random.default_rng(0).normal(size=(800, 800))
    qp = uq.QP(P=root @ root.T, q=np.ones(800))
    with emulated():
        assert "@unrolled_qp_" not in jax.jit(uq.solve).lower(qp).as_text()


def test_a_batch_beyond_the_devices_memory_goes_in_chunks(monkeypatch):
    batch, sizes, call = mixed_batch(50)[:], set(), launch.call

    def recorded(handler, results, *operands, **attributes):
        sizes.add(results[0].shape[0])
        return call(handler, results, *operands, **attributes)

    monkeypatch.setattr(launch, "call", recorded)
    monkeypatch.setattr(capacity, "memory_limit", lambda: 60_000)
    with emulated(2, 1):
        found, size = uq.solve_batch(batch), chunks.size_for_kernel(batch)
    assert sizes == {size}
    assert 1 < size < 25
    assert all(held._field is None for held in held_by(batch).values())
    assert isinstance(found.x, np.ndarray)
    assert errors(batch, found, eps_rel=1e-9).max() <= 1e-6


@pytest.mark.parametrize(
    ("count", "column_length", "memory", "threads", "warps"),
    [
        (65536, 3, 1e12, 1, 2048),
        (10**7, 3, 1e12, 1, 2112),
        (4096, 3, 1e12, 16, 2048),
        (1, 3, 1e12, 32, 1),
        (65536, 40, 1e12, 16, 2112),
        (65536, 3, 2**33, 8, 2048),
        (65536, 3, 1e5, 32, 1),
    ],
)
def test_a_launch_fills_the_device(count, column_length, memory, threads, warps):
    def needs(threads):
        return launch.Needs(2**25 // threads, column_length)

    planned = launch.plan(count, needs, cuda.Choice(), 2112, memory)
    assert planned == (threads, warps, 2**25 // threads)


@pytest.fixture
def gpu(monkeypatch):
    """Sets the environment variable, as it would be before a process on a GPU starts."""
    monkeypatch.setattr(cuda, "has_device", lambda: True)
    cuda._is_named.cache_clear()
    yield functools.partial(monkeypatch.setenv, cuda.VARIABLE)
    cuda._is_named.cache_clear()


def test_the_kernel_is_off_unless_it_is_named(gpu):
    gpu("")
    assert cuda.choice_here() is None


def test_a_wrong_name_is_refused(gpu):
    gpu("1")
    with pytest.raises(ValueError, match="Give cuda or jax"):
        cuda.choice_here()


def test_a_missing_kernel_is_an_error_if_it_is_named(gpu, monkeypatch):
    gpu("cuda")
    monkeypatch.setattr(cuda, "why_unavailable", lambda: "it was not built.")
    with pytest.raises(RuntimeError, match="is cuda, but it was not built"):
        cuda.choice_here()


needs_nvcc = pytest.mark.skipif(not shutil.which("nvcc"), reason="there is no CUDA toolkit")


@needs_nvcc
def test_the_install_has_built_a_kernel_that_a_program_for_a_gpu_calls(gpu):
    gpu("cuda")
    assert importlib.util.find_spec(cuda._MODULE), "see the output of `pip install -v`"
    assert cuda.why_unavailable() is None
    with cuda.chosen():
        traced = gradient_of.trace(mixed_batch(3), None)
        program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert (program.count("custom_call"), program.count("@unrolled_qp_cuda_")) == (2, 2)


@needs_nvcc
@pytest.mark.slow
def test_the_kernel_assembles_for_an_h100_without_a_warning(tmp_path):
    settings = {"CMAKE_CUDA_ARCHITECTURES": "90-real", "CMAKE_CUDA_FLAGS": "-Werror=all-warnings"}
    builds.configure(ROOT / "kernel/cuda", tmp_path, XLA_INCLUDES=jax.ffi.include_dir(), **settings)
    builds.cmake("--build", tmp_path)
    symbols = subprocess.check_output(["nm", "-D", tmp_path / "_kernel_cuda.so"], text=True)
    assert "unrolled_qp_cuda_solve" in symbols
