"""Concrete problems reach the kernel without `jit`, and get what `jit` would give."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from tests.helpers import mixed, mixed_batch, run_python, scattered
from unrolled_qp.engine.batching import programs
from unrolled_qp.engine.core import placement


def assert_same(actual, expected):
    def check(mine, theirs):
        assert (type(mine), jax.typeof(mine)) == (type(theirs), jax.typeof(theirs))
        assert (mine.sharding, mine.committed) == (theirs.sharding, theirs.committed)
        assert_array_equal(mine, theirs)

    jax.tree.map(check, actual, expected)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("options", [{}, {"penalty": 2.0}, {"solver": "interior-point"}])
def test_the_answers_are_those_of_jit(dtype, options):
    def solve(qp, start):
        return uq.solve(qp, warm_start=start, **options)

    problems = uq.stack([mixed(seed, infeasible=seed % 5 == 0) for seed in range(10)])
    batch = jax.tree.map(lambda array: array.astype(dtype), problems[np.arange(1001) % 10])
    starts = uq.solve_batch(batch.replace(q=batch.q + 1))
    found = uq.solve_batch(batch, warm_start=starts, **options)
    assert_same(found, jax.jit(jax.vmap(solve))(batch, starts))
    assert_same(solve(batch[1], None), jax.jit(solve)(batch[1], None))


def test_a_new_size_compiles_nothing(compilations):
    uq.solve(mixed(0))
    problems = [(qp, uq.stack([qp] * 3)) for qp in (scattered(23), scattered(29))]
    compilations.clear()
    for qp, batch in problems:
        assert uq.solve(qp, warm_start=uq.solve(qp), penalty=1e3).status.item() == 1
        assert uq.solve_batch(batch).status.tolist() == [1] * 3
    assert compilations == []


def test_results_are_placed_without_the_shortcut_too(monkeypatch):
    expected = uq.solve_batch(mixed_batch(3))
    monkeypatch.setattr(placement, "_has_shortcut", lambda: False)
    assert_same(uq.solve_batch(mixed_batch(3)), expected)


def test_a_solution_lies_on_its_problems_device():
    run_python("""
import jax, unrolled_qp as uq
jax.config.update("jax_num_cpu_devices", 2)
qp, second = uq.QP([[1.0]], [1.0]), jax.devices()[1]
x = uq.solve(jax.device_put(qp, second)).x
assert x.committed and x.device == second
with jax.default_device(second):
    x = uq.solve_batch(uq.stack([qp, qp])).x
assert not x.committed and x.device == second
""")


def test_only_so_many_programs_are_kept(monkeypatch):
    monkeypatch.setattr(programs, "_programs", {})
    monkeypatch.setattr(programs, "_MOST_KEPT", 6)
    for size in range(1, 9):
        assert_array_equal(programs.call(jax.lax.neg, np.ones(size)), -1)
        assert len(programs._programs) <= 6
