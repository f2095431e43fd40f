"""Arrays that a batch shares are stored once, and act as if each problem had a copy."""

import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import errors, mixed, mixed_arrays
from unrolled_qp.problem.qp import host_arrays
from unrolled_qp.problem.shared import is_shared
from unrolled_qp.problem.sparse import as_sparse


def shared_in(batch):
    arrays = {name: array for name, array in host_arrays(batch).items() if array is not None}
    values = {name: as_sparse(a).values if name in "PGA" else a for name, a in arrays.items()}
    return {name for name, array in values.items() if is_shared(array)}


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
def test_stack_keeps_one_copy_of_what_is_the_same(form):
    def problem(index):
        G = np.array([[1.0, index == 2], [0, 0]])
        return uq.QP(form(np.diag([1.0, 2])), [index, 1], form(G), [1, 2], lb=-3)

    batch = uq.stack(map(problem, range(4)))
    assert shared_in(batch) >= {"P", "h", "lb"}
    assert shared_in(batch).isdisjoint({"G", "q"})
    assert shared_in(batch[1:3]) == shared_in(batch[np.array([2, 0, 2])]) == shared_in(batch)
    assert (batch.P.shape, batch.h.shape, batch.G.pattern.size) == ((4, 2, 2), (4, 2), 2)
    for index, own in enumerate(batch):
        for name in ("P", "G", "q", "h", "lb"):
            assert_array_equal(getattr(own, name), getattr(problem(index), name))


def test_a_shared_array_does_not_follow_its_source():
    P = np.eye(2)
    batch = uq.QP(np.broadcast_to(P, (3, 2, 2)), np.ones((3, 2)))
    P[0, 0] = 5
    assert "P" in shared_in(batch)
    assert_allclose(uq.solve_batch(batch).x, -1, atol=1e-6)


def test_a_bad_shared_matrix_is_named():
    with pytest.raises(ValueError, match=r"G\[0, 0, 1\] is NaN"):
        uq.QP(np.eye(2), np.ones((3, 2)), G=[[1, np.nan]], h=[1])


def test_solve_batch_and_vmap_agree_on_shared_arrays():
    q = mixed_arrays(0)["q"] + np.random.default_rng(0).normal(size=(20, 8))
    batch = mixed(0).replace(q=q)
    direct, mapped = uq.solve_batch(batch), jax.jit(jax.vmap(uq.solve))(batch)
    assert errors(batch, direct).max() <= 1e-6
    jax.tree.map(assert_array_equal, direct, mapped)


def test_building_solving_and_training_make_no_copy_for_each_problem():
    rng, n, count = np.random.default_rng(0), 100, 600
    root = rng.normal(size=(n, n))
    P, q = root @ root.T / n + np.eye(n), rng.normal(size=(count, n))
    uq.train(uq.QP(np.eye(2), q[:30, :2], lb=-1), steps=1, progress=False)  # imports its modules
    tracemalloc.start()
    batch = uq.QP(P, q, lb=-2, ub=2)
    solutions = uq.solve_batch(batch, uq.train(batch, steps=2, batch_size=4, progress=False))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(solutions.status, uq.Status.SOLVED)
    assert peak < count * P.nbytes / 2
