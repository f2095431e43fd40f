"""Training as an accelerator does it, run here on the CPU."""

import dataclasses
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import ROOT, mixed_batch, scattered
from unrolled_qp.engine import batch as engine
from unrolled_qp.engine.batching import programs
from unrolled_qp.kkt import capacity
from unrolled_qp.kkt.native import library
from unrolled_qp.learn.data import dataset, host, sampling
from unrolled_qp.learn.training import settings, updates

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
UNTRAINED = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast())


@pytest.fixture
def calls(monkeypatch):
    """The arguments of each call of a program, by its function's name."""
    found, call = {}, programs.call

    def recorded(function, *arguments):
        found.setdefault(function.__name__, []).append((function, *arguments))
        return call(function, *arguments)

    monkeypatch.setattr(programs, "call", recorded)
    return found


def examples(count):
    return dataset.batches_of(mixed_batch(count), penalty=5.0)[0].examples


def is_on_device(tree):
    return all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def bytes_on_host(tree):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.Array))


def test_the_device_holds_the_data_and_the_weights_and_finds_the_same_solver(monkeypatch, calls):
    options = {"solver": UNTRAINED, "steps": 50, "loss": "log-error", "progress": False}
    from_host = uq.train(mixed_batch(40), **options)
    assert bytes_on_host(calls["_estimates"][-1][1:]) > 10_000

    calls.clear()
    monkeypatch.setattr(sampling, "room_on_device", lambda: 2**20)
    jax.tree.map(assert_array_equal, uq.train(mixed_batch(40), **options), from_host)
    assert not np.array_equal(*(s.policy.network.hidden[...] for s in (from_host, UNTRAINED)))
    # After the first update, only the problems' numbers, the seed and the count come from the host.
    later = zip(calls["_estimates"][1:], calls["_descend"][1:], strict=True)
    assert [bytes_on_host((first[1:], second[1:])) for first, second in later] == [8 * 18] * 49


@pytest.mark.parametrize("dtype", [FLOAT32, FLOAT64])
def test_a_group_is_copied_once_if_it_fits_and_makes_room_when_dropped(dtype, monkeypatch):
    first, second = examples(7), examples(6)
    room = 8 * bytes_on_host(examples(1)) * dtype.itemsize // 8
    sampler, on_host = (sampling.Sampler(4, 0, dtype, room) for room in (room, 0))
    copies, put = [], jax.device_put
    monkeypatch.setattr(jax, "device_put", lambda tree: copies.append(tree) or put(tree))

    def places(groups):
        found = []
        for step in range(8):
            sample = sampler.draw(groups, step)
            jax.tree.map(assert_array_equal, sample, on_host.draw(groups, step))
            assert {leaf.dtype for leaf in jax.tree.leaves(sample.examples)} == {dtype}
            found.append(is_on_device(sample.examples))
        return set(found)

    assert places([first]) == {True}
    assert places([first, second]) == {True, False}
    assert places([second]) == {True}
    assert [bytes_on_host(copy) for copy in copies] == [room, room]


@pytest.mark.slow
def test_float32_updates_hold_no_float64_and_save_steps(calls):
    batch = uq.families.random_qp(128)
    solver = uq.train(batch[:96], solver=UNTRAINED, steps=400, dtype=np.float32, progress=False)
    before, after = (uq.solve_batch(batch[96:], s).iterations.mean() for s in (UNTRAINED, solver))
    assert after < 0.8 * before
    assert calls.keys() == {"_estimates", "_descend"}
    with jax.enable_x64(False):
        for (function, *arguments), *_ in calls.values():
            assert "f64" not in jax.jit(function).lower(*arguments).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["backprop", "stochastic", "td3", "ppo", "stream"])
def test_each_kind_of_training_runs_in_float32_and_resumes(kind, calls, tmp_path):
    options = {"solver": UNTRAINED.stochastic() if kind == "stochastic" else UNTRAINED}
    if kind in ("td3", "ppo"):
        options["solver"] = uq.Solver(uq.methods.OSQP(), uq.policies.RLQP(), budget=500)
    if kind in ("backprop", "td3", "ppo"):
        options["gradient"] = kind

    def trained():
        problems = iter(map(mixed_batch, (256, 300))) if kind == "stream" else mixed_batch(8)
        given = {"steps": 2, "depth": 3, "batch_size": 2, "checkpoint": tmp_path / "run"}
        return uq.train(problems, dtype="float32", progress=False, **given, **options)

    jax.tree.map(assert_array_equal, trained(), trained())
    (function, *arguments), _ = calls.get("_descend") or calls["_learn"]
    with jax.enable_x64(False):
        results = programs.call(function, *arguments)
    assert all(np.isfinite(x).all() and x.dtype != FLOAT64 for x in jax.tree.leaves(results))


def test_a_checkpoint_refuses_another_precision(tmp_path):
    released = shutil.copy(ROOT / "tests" / "files" / "checkpoint-v1.safetensors", tmp_path / "v1")
    problems = [uq.QP([[2, 1], [1, 2]], [k, -1], G=[[1, 1]], h=[0]) for k in range(-3, 3)]
    with pytest.raises(ValueError, match=r"a run with other dtype\."):
        uq.train(problems, steps=100, checkpoint=released, dtype="float32")

    options = {"solver": UNTRAINED, "steps": 200, "checkpoint": tmp_path / "run", "progress": False}
    solver = uq.train(mixed_batch(40), dtype="float32", **options)
    with pytest.raises(ValueError, match=r"a run with other dtype\."):
        uq.train(mixed_batch(40), **options)
    resumed = uq.train(mixed_batch(40), dtype=jax.numpy.float32, **options)
    jax.tree.map(assert_array_equal, resumed, solver)


def test_references_and_validation_compile_nothing_beside_an_accelerator(monkeypatch, calls):
    group = examples(8)
    references = engine.reference_solutions(group.problems, group.penalty)
    solutions = group.solve("default", eps_abs=1e-4, max_iter=9, fallback=False)
    monkeypatch.setattr(library, "runs_here", lambda: False)
    found = host.reference_solutions(group.problems, group.penalty)
    jax.tree.map(assert_array_equal, found, references)
    found = group.solve_on_host("default", eps_abs=1e-4, max_iter=9)
    jax.tree.map(assert_array_equal, found, solutions)
    assert not calls


def test_an_accelerator_takes_both_smoothed_runs_at_once(calls):
    uq.train(mixed_batch(40), solver=UNTRAINED, steps=1, loss="log-error", progress=False)
    ((estimates, numbered, (plan, *shared)),) = calls["_estimates"]
    at_once = dataclasses.replace(plan, is_on_cpu=False), *shared
    expected = programs.call(estimates, numbered, (plan, *shared))
    for found, wanted in zip(programs.call(estimates, numbered, at_once), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-3 * np.abs(wanted).max())


def test_an_accelerator_takes_as_many_problems_at_once_as_its_memory_holds(monkeypatch):
    given = {"loss": "log-error", "gradient": "backprop", "learning_rate": 1.0, "dtype": "float64"}
    on_cpu = settings.plan_for(UNTRAINED, None, depth=14, steps=1, batch_size=8, **given)
    large = uq.stack([scattered(2000)] * 8)

    def at_once(plan, memory):
        monkeypatch.setattr(capacity, "memory_limit", lambda: memory)
        return updates._problems_at_once(large, plan, None)

    assert at_once(on_cpu, 80e9) == 1
    counts = [at_once(dataclasses.replace(on_cpu, is_on_cpu=False), m) for m in (5e8, 3e9, 80e9)]
    assert 1 == counts[0] < counts[1] < counts[2] == 8
