"""A problem keeps its data on the host, and nothing that a user sees shows it."""

import copy
import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from tests.helpers import mixed, mixed_arrays
from unrolled_qp.problem.plain import plain_arrays
from unrolled_qp.problem.qp import completed, host_arrays
from unrolled_qp.problem.validation import raise_if_invalid


def test_it_is_the_same_pytree_as_a_problem_that_jax_has_made():
    placed = jax.tree.map(jnp.copy, mixed(0))
    assert jax.tree.structure(mixed(0)) == jax.tree.structure(placed)
    assert vars(mixed(0)).keys() == vars(placed).keys()
    for qp in (mixed(0), placed):
        for twin in (copy.deepcopy(qp), pickle.loads(pickle.dumps(qp)), dataclasses.replace(qp)):
            assert twin == mixed(0)
            assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(twin))
    assert_array_equal(host_arrays(eqx.tree_at(lambda qp: qp.q, mixed(0), jnp.ones(8)))["q"], 1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        mixed(0).q = placed.q
    assert not hasattr(mixed(0), "c")


def test_a_field_has_the_precision_of_construction_and_outlives_the_trace_that_read_it():
    wide = uq.QP(np.eye(1), np.array([0.1]))
    with jax.enable_x64(False):
        narrow = uq.QP([[1]], [0.1])
        assert wide.q.dtype == np.float64
    jax.eval_shape(lambda x: narrow.q * x, np.float32(1))
    assert (narrow.q.dtype, narrow.q.item()) == (np.float32, np.float32(0.1))
    assert narrow.replace(q=[0.3]).q.dtype == np.float32
    assert host_arrays(narrow.replace(lb=0.3))["q"] == 0.1


@pytest.mark.parametrize("size", [2, 400])
def test_it_is_a_private_copy_whose_unchanged_fields_replace_shares(size):
    P, q = np.eye(size), np.ones(size)
    qp = uq.QP(P, q)
    other = qp.replace(q=q)
    P[:], q[:] = 0, 0
    assert other.P is qp.P
    jax.jit(lambda P: -P, donate_argnums=0)(jnp.copy(qp.P))
    assert_array_equal(host_arrays(qp)["P"], np.eye(size))
    assert_array_equal([qp.q, other.q, qp.P.diagonal()], 1)


def test_a_subclass_keeps_its_own_fields_and_checks():
    class Named(uq.QP):
        name: str = eqx.field(static=True, converter=str.upper)

        def __init__(self, name, *arrays):
            super().__init__(*arrays)
            self.name = name

    named = jax.tree.map(jnp.negative, Named("a", np.eye(2), np.ones(2)))
    assert (named.name, named.q.tolist()) == ("A", [-1, -1])


def test_the_shortcut_gives_what_python_does_and_takes_nothing_that_python_refuses():
    rng, taken = np.random.default_rng(0), 0
    odd = [np.nan, np.inf, -np.inf, 1e19, -1e19, 1e39, 0.0, 5.0, -5.0]
    kinds = [np.asarray, np.asfortranarray, sp.csc_array, sp.csr_matrix]
    for trial in range(1000):
        given = mixed_arrays(trial)
        name = rng.choice(list(given))
        if (fault := rng.integers(5)) == 0 and name != "offset":
            given[name].flat[rng.integers(given[name].size)] = rng.choice(odd)
        elif fault < 4:
            shorter = np.atleast_1d(given[name])[..., 1:]
            given[name] = [None, float(rng.choice(odd)), shorter][fault - 1]
        given |= {n: kinds[rng.integers(4)](a) for n, a in given.items() if np.ndim(a) == 2}
        if (found := plain_arrays(given)) is None:
            continue
        taken += 1
        expected = completed(given, np.dtype(np.float64))
        jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), found, expected)
        raise_if_invalid(expected)
        raise_if_invalid(completed(given, np.dtype(np.float32)))
    assert 300 < taken < 700


@pytest.mark.parametrize("indices", [[0, 2], [0, -1], [0, 2**31 - 1]])
def test_the_shortcut_leaves_a_corrupt_sparse_matrix_alone(indices):
    P = sp.csc_array(np.eye(2))
    P.indices[:] = indices
    assert plain_arrays({"P": P, "q": np.ones(2)}) is None


def test_with_values_reads_a_scipy_matrix_by_position():
    G = sp.csc_array([[1.0, 2], [3, 0]])
    matrix = uq.QP(np.eye(2), np.ones(2), G, np.ones(2)).G
    assert_array_equal(matrix.values, [1, 2, 3])
    for given in (2 * G, sp.coo_array([[0, 5], [0, 0]])):
        assert_array_equal(matrix.with_values(given), given.toarray(), strict=False)
    with pytest.raises(ValueError, match=r"Entry \[1, 1\] is nonzero, but outside"):
        matrix.with_values(sp.eye_array(2))
    with pytest.raises(ValueError, match=r"shape \(3, 3\), but \(2, 2\)"):
        matrix.with_values(sp.eye_array(3))
