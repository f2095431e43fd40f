import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import mixed, mixed_arrays, mixed_batch

P, q = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]]), np.ones(3)
G, h = np.array([[1.0, 0, 2], [0, 0, 3]]), np.ones(2)


def sparse_qp():
    return uq.QP(scipy.sparse.csc_array(P), q, scipy.sparse.csr_matrix(G), h)


@pytest.mark.parametrize(
    "convert",
    [np.asarray, jnp.asarray, np.ndarray.tolist, scipy.sparse.csc_matrix, scipy.sparse.coo_array],
)
def test_every_kind_of_matrix_holds_the_same_entries(convert):
    qp = uq.QP(convert(P), q, convert(G), h)
    assert_array_equal(qp.P, P)
    assert_array_equal(qp.G, G)
    assert_allclose(qp.G @ q, G @ q)
    assert qp.A.shape == (0, 3)


def test_duplicate_sparse_entries_are_summed_and_the_input_is_left_alone():
    given = scipy.sparse.coo_array(([1.0, 2.0, 5.0], ([0, 0, 0], [2, 2, 0])), shape=(1, 3))
    assert_array_equal(uq.QP(P, q, given, [1]).G, [[5, 0, 3]])
    assert given.nnz == 3


def test_short_forms():
    qp = uq.QP(None, [1, 2], G=[1, 1], h_lower=0, lb=0)
    assert_array_equal(qp.P, np.zeros((2, 2)))
    assert_array_equal(qp.G, [[1, 1]])
    assert_array_equal(qp.h, [np.inf])
    assert_array_equal(qp.lb, [0, 0])
    assert qp.ub is None


def test_precision_follows_the_arrays():
    assert uq.QP([[1]], [1]).q.dtype == np.float64
    assert uq.QP(P.astype("f4"), [1, 2, 3], lb=0.0).lb.dtype == np.float32
    assert uq.QP(P.astype("f4"), q).P.dtype == np.float64
    assert uq.QP(P.astype("i2"), q.astype("u1")).q.dtype == np.float64


def test_from_ranges_keeps_every_row_in_order():
    qp = uq.QP.from_ranges(P, q, G, [1, -np.inf], [1, 4])
    assert_array_equal(qp.G, G)
    assert_array_equal(qp.h_lower, [1, -np.inf])
    assert_array_equal(qp.h, [1, 4])
    assert qp.b.size == 0


def test_replace_keeps_the_structure():
    qp = sparse_qp()
    changed = qp.replace(q=[1, 2, 3], G=G * [0, 1, 2], P=2 * scipy.sparse.eye(3))
    assert jax.tree.structure(changed) == jax.tree.structure(qp)
    assert_array_equal(changed.G, G * [0, 1, 2])
    assert_array_equal(changed.P, 2 * np.eye(3))
    assert_array_equal(qp.q, q)


def test_an_explicit_zero_reserves_its_place():
    stored = scipy.sparse.csr_array(([1.0, 0.0], ([0, 0], [0, 1])), shape=(1, 3))
    assert_array_equal(uq.QP(P, q, stored, [1]).replace(G=[[1, 7, 0]]).G, [[1, 7, 0]])


def test_replace_outside_the_pattern_raises_or_is_invalid():
    qp = sparse_qp()
    with pytest.raises(ValueError, match=r"G\[0, 1\] is nonzero, but outside .* explicit zero"):
        qp.replace(G=np.ones((2, 3)))
    statuses = jax.vmap(lambda G: uq.solve(qp.replace(G=G)).status)(np.stack([G, G + 1]))
    assert_array_equal(statuses, [uq.Status.SOLVED, uq.Status.INVALID])


def test_replace_refuses_other_names_and_sizes():
    with pytest.raises(TypeError, match="no array 'c'"):
        sparse_qp().replace(c=q)
    with pytest.raises(ValueError, match=r"q has shape \(2,\), but \(3,\)"):
        sparse_qp().replace(q=[1, 2])
    with pytest.raises(ValueError, match=r"G has shape \(2, 2\)"):
        sparse_qp().replace(G=np.eye(2))
    with pytest.raises(ValueError, match="batch shape"):
        mixed_batch(3).replace(q=np.zeros((4, 8)))


def test_a_leading_axis_makes_a_batch():
    batch = sparse_qp().replace(q=np.arange(12).reshape(4, 3))
    assert len(batch) == 4
    assert_array_equal(batch[2].q, [6, 7, 8])
    assert_array_equal(batch[2].G, G)


def test_stack_keeps_the_union_of_the_nonzeros():
    other = np.array([[0.0, 4, 0], [0, 0, 0]])
    batch = uq.stack([uq.QP(P, q, G, h), uq.QP(P, q, scipy.sparse.csc_array(other), h, lb=0)])
    assert_array_equal(batch.G, [G, other])
    assert batch.G.values.shape == (2, 4)
    assert_array_equal(batch.lb, [[-np.inf] * 3, [0] * 3])


def test_stack_works_on_tracers():
    batch = jax.jit(lambda G: uq.stack([uq.QP(P, q, G, h), sparse_qp()]))(2 * G)
    assert_array_equal(batch.G, [2 * G, G])


def test_stack_refuses_other_sizes():
    with pytest.raises(ValueError, match="Problem 1 has 3 variables"):
        uq.stack([mixed(0), sparse_qp()])
    with pytest.raises(ValueError, match="no problems"):
        uq.stack([])


def test_a_batch_indexes_like_a_list():
    batch = mixed_batch(4)
    assert_array_equal(batch[-1].q, mixed_arrays(3)["q"])
    assert [len(batch[1:]), len(list(batch))] == [3, 4]
    with pytest.raises(IndexError):
        batch[4]
    with pytest.raises(TypeError, match="not a batch"):
        len(batch[0])
