"""Problems of many sizes and patterns in one call, and streams of them."""

import itertools
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from tests.helpers import assert_claim_holds, mixed, mixed_batch, oracle, scattered
from unrolled_qp.engine import fused
from unrolled_qp.engine.batching import programs
from unrolled_qp.engine.batching.mixed import buckets_of
from unrolled_qp.learn.data import sources
from unrolled_qp.problem.layout import Layout

UNBOUNDED = uq.QP(np.zeros((2, 2)), [1, -1], lb=[0, 0])


@pytest.fixture
def layouts(monkeypatch):
    """The layouts for which each function is compiled."""
    found, call = {}, programs.call

    def recorded(function, *arguments):
        leaves = jax.tree.leaves(arguments, is_leaf=lambda part: isinstance(part, uq.QP))
        own = {Layout.of(qp) for qp in leaves if isinstance(qp, uq.QP)}
        found.setdefault(function.__name__, set()).update(own)
        return call(function, *arguments)

    monkeypatch.setattr(programs, "call", recorded)
    return found


def test_a_list_is_solved_in_order_in_few_batches(monkeypatch):
    calls, solve = [], fused.DirectSolver.solve
    monkeypatch.setattr(
        fused.DirectSolver, "solve", lambda *given: calls.append(1) or solve(*given)
    )
    problems = [scattered(n, seed) for seed, n in enumerate([40, 7, 25, 90, 12, 40, 55, 8] * 4)]
    problems += [mixed(0), mixed(1, infeasible=True), UNBOUNDED, uq.QP([[1e-8]], [1e-8])]
    solutions = uq.solve_batch(problems)
    assert len(calls) == 3
    assert [int(s.status) for s in solutions] == [1] * 33 + [3, 4, 1]
    for qp, solution in zip(problems, solutions, strict=True):
        assert_claim_holds(Arrays.of(qp), solution)
        if solution.status == uq.Status.SOLVED:
            assert_allclose(solution.x, oracle(qp), atol=1e-3 if qp.q.size == 1 else 1e-4)
    assert sum(bool(s.reliable_gradient) for s in solutions) >= 30
    again = uq.solve_batch(problems[:32], warm_start=solutions[:32])
    assert not any(solution.iterations for solution in again)


def test_batches_penalties_precisions_and_bad_data_in_a_list():
    single = jax.tree.map(lambda array: np.asarray(array, np.float32), mixed(2))
    problems = [mixed(0, infeasible=True), mixed_batch(3), scattered(6), single]
    problems += [scattered(9).replace(q=np.nan)]
    penalty = [np.linspace(0.5, 4, 9), None, 0.1, None, None]
    relaxed, batch, small, rough, bad = uq.solve_batch(problems, penalty=penalty)
    assert_allclose(relaxed.x, oracle(problems[0], penalty[0]), atol=1e-5)
    assert_allclose(batch.x, [oracle(qp) for qp in problems[1]], atol=1e-5)
    assert_allclose(small.x, oracle(problems[2], 0.1), atol=1e-5)
    assert (rough.x.dtype, rough.status, bad.status) == (np.float32, 1, uq.Status.INVALID)
    assert uq.solve_batch([]) == []
    with pytest.raises(ValueError, match="Item 1 is not a QP"):
        uq.solve_batch([mixed(0), None])
    with pytest.raises(ValueError, match="one entry for each item"):
        uq.solve_batch(problems, penalty=penalty[:2])


def test_a_list_can_be_differentiated():
    first, second = mixed(0), scattered(12)

    def total(q):
        solutions = uq.solve_batch([first, second.replace(q=q)], eps_abs=1e-10)
        return jnp.sum(solutions[1].x ** 2)

    def exact(q):
        return np.sum(oracle(second.replace(q=q)) ** 2)

    differences = [(exact(second.q + h) - exact(second.q - h)) / 2e-4 for h in 1e-4 * np.eye(12)]
    assert np.abs(differences).max() > 0.1
    assert_allclose(jax.jit(jax.grad(total))(second.q), differences, atol=1e-4)


def test_patterns_that_would_fill_in_stay_apart_and_so_do_common_ones():
    apart = [Layout.of(scattered(1200, seed, per_row=1.5)) for seed in range(3)]
    assert [members for _, members in buckets_of(apart, [1] * 3)] == [[0], [1], [2]]
    small = [Layout.of(scattered(n)) for n in (10, 11, 12, 10)]
    assert [members for _, members in buckets_of(small, [1, 64, 1, 1])] == [[0, 2, 3], [1]]


class Endless:
    """Batches of ever other sizes and patterns, which counts those that are still alive."""

    def __init__(self):
        self.alive, self.most_alive, self.made = weakref.WeakValueDictionary(), 0, 0

    def __iter__(self):
        for seed in itertools.count():
            one = scattered(8 + seed % 7, seed)
            batch = uq.stack(one.replace(q=np.roll(one.q, k)) for k in range(4))
            self.alive[seed], self.made = batch, seed + 1
            self.most_alive = max(self.most_alive, len(self.alive))
            yield batch


@pytest.mark.slow
def test_a_stream_is_read_as_needed_by_few_programs_and_resumes(monkeypatch, tmp_path, layouts):
    monkeypatch.setattr(sources, "_WINDOW_PROBLEMS", 40)
    monkeypatch.setattr(sources, "_KEPT_BYTES", 200_000)
    monkeypatch.setattr("unrolled_qp.learn.data.layouts._FREE_LAYOUTS", 0)
    untrained = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast())
    options = {"solver": untrained, "steps": 300, "batch_size": 8, "progress": False}
    options["loss"] = "log-error"  # which trains in JAX, where the kernel would compile nothing
    solver = uq.train(stream := Endless(), **options)
    assert stream.made == 10 + 300 * 8 // 4
    assert stream.most_alive <= 12
    assert len(layouts["_estimates"]) == 2
    assert len(solver.record.seen) == 4 * stream.made

    unseen = [scattered(12, seed) for seed in range(1000, 1040)]
    steps = [sum(s.iterations for s in uq.solve_batch(unseen, x)) for x in (solver, untrained)]
    assert steps[0] < 0.9 * steps[1]

    def broken():
        yield from itertools.islice(Endless(), 150)
        raise OSError("the disk is gone")

    with pytest.raises(OSError, match="gone"):
        uq.train(broken(), checkpoint=tmp_path / "run", **options)
    resumed = uq.train(Endless(), checkpoint=tmp_path / "run", **options)
    jax.tree.map(assert_array_equal, resumed, solver)
    assert resumed.record.seen == solver.record.seen
    with pytest.raises(ValueError, match="as a list"):
        uq.train(Endless(), solver=untrained.stochastic())


def test_a_stream_keeps_its_newest_windows_and_never_the_held_out_problems(monkeypatch):
    monkeypatch.setattr(sources, "_WINDOW_PROBLEMS", 4)
    monkeypatch.setattr(sources, "_KEPT_BYTES", 8 * sources._bytes(mixed(0)))

    class Passes:
        def __iter__(self):
            return map(mixed, range(16))

    def kept(stream, read):
        groups = stream.kept_after(read, is_supervised=False)
        found = np.concatenate([group.problems.q for group in groups])
        return [seed for seed in range(16) if mixed(seed).q[0] in found]

    _, stream = sources.opened(Passes(), None, None)
    assert kept(stream, 1) == [4, 5, 6, 7]
    assert kept(stream, 12) == list(range(8, 16))
    assert kept(stream, 20) == [4, 5, 6, 7]
    assert kept(sources.opened(iter(Passes()), None, None)[1], 100) == list(range(8, 16))
