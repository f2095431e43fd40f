"""Data that is off by rounding is solved, and data that is off by more is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import in_jax, mixed, mixed_arrays
from unrolled_qp.engine.core.preparation import is_valid

PRECISIONS = pytest.mark.parametrize("dtype", [np.float64, np.float32])
_is_valid = jax.jit(lambda qp: is_valid(qp, None, "native"))


def is_accepted(P, dtype, reach=1.0):
    """The verdict, on which the kernel and JAX must agree. Each x is within `reach` of zero."""
    P, n = P.astype(dtype), P.shape[0]
    model = abs(P) + abs(P.T)  # since replace does not check the values
    qp = uq.QP(model, np.zeros(n, dtype), lb=0, ub=0).replace(P=P, lb=-reach, ub=reach)
    in_kernel = uq.solve_batch(uq.stack([qp]).replace(P=qp.P), max_iter=0).status[0]
    assert (in_kernel != uq.Status.INVALID) == _is_valid(qp)
    return in_kernel != uq.Status.INVALID


def saddle(n, eigenvalue):
    v = np.resize([1.0, -1], n)
    return np.ones((n, n)) + 1e-3 * np.eye(n) + (eigenvalue - 1e-3) * np.outer(v, v) / n


def weighted_gram(seed, n=8):
    """Formed in float32, and so not quite symmetric."""
    rng = np.random.default_rng(seed)
    J, W = rng.normal(size=(40, n)).astype("f"), np.diag(rng.random(40)).astype("f")
    P = J.T @ W @ J
    assert (P != P.T).any()
    return P


@PRECISIONS
def test_a_saddle_is_refused_in_any_units(dtype):
    P = saddle(500, -1e-4 if dtype == np.float64 else -1e-3)
    units = 10 ** np.random.default_rng(0).uniform(-4, 4, 500)
    assert not is_accepted(P, dtype)
    assert not is_accepted(P * np.outer(units, units), dtype, reach=1 / units)
    assert is_accepted(saddle(500, 0), dtype)


@PRECISIONS
def test_a_large_block_does_not_hide_the_saddle_of_a_small_one(dtype):
    def beside_ones(eigenvalue):
        return scipy.sparse.block_diag([np.ones((300, 300)), saddle(2, eigenvalue)], "csr")

    assert not is_accepted(beside_ones(-3e-5 if dtype == np.float64 else -1.5e-4), dtype)
    assert is_accepted(beside_ones(0), dtype)


@PRECISIONS
@pytest.mark.parametrize("rank", [1, 5, 250])
def test_a_singular_product_in_float32_is_accepted(dtype, rank):
    rng = np.random.default_rng(rank)
    J = ((3 + rng.random((rank, 500))) * 10 ** rng.uniform(-3, 3, 500)).astype("f")
    assert is_accepted(J.T @ J, dtype, reach=1e8)
    assert is_accepted(np.cov(np.vstack([J, 0 * J[0]]).T, dtype="f"), dtype, reach=1e8)
    repeated = J[:, rng.integers(rank + 1, size=500)]  # whose rounding errors add up
    assert is_accepted(repeated.T @ repeated, dtype, reach=1e8)


@PRECISIONS
@pytest.mark.parametrize("matrix", [np.array, scipy.sparse.csr_array])
def test_the_bounds_tell_noise_from_a_variable_in_small_units(dtype, matrix):
    for entry in (-1e-15, -1e-11):
        assert is_accepted(matrix(np.diag([1, entry])), dtype)
        assert not is_accepted(matrix(np.diag([1, entry])), dtype, reach=1e8)
    assert is_accepted(matrix(np.diag([1, -1e-15])), dtype, reach=np.inf)
    assert not is_accepted(matrix(np.diag([1, -1e-5])), dtype)


@PRECISIONS
def test_a_zero_diagonal_allows_only_noise_beside_it(dtype):
    assert is_accepted(np.array([[1, 1e-8], [1e-8, 0]]), dtype)
    assert not is_accepted(np.array([[1, 1e-8], [1e-8, 0]]), dtype, reach=1e8)
    assert not is_accepted(np.array([[0, 1e-8], [1e-8, 0]]), dtype)
    assert is_accepted(np.zeros((2, 2)), dtype, reach=1e8)


def test_problems_that_share_p_are_each_judged_by_their_own_bounds():
    reach = np.repeat([1, 1e8, 1], 16)[:, None] * np.ones(2)
    found = uq.solve_batch(uq.QP(np.diag([1, -1e-14]), [1, 1], lb=-reach, ub=reach))
    assert_array_equal(found.status, np.where(reach[:, 0] > 1, uq.Status.INVALID, uq.Status.SOLVED))
    assert_allclose(found.objective[0], -1.5, atol=1e-6)


@PRECISIONS
def test_a_product_in_float32_is_symmetric_enough_but_a_triangle_is_not(dtype):
    for seed in range(10):
        P = weighted_gram(seed)
        uq.QP(P.astype(dtype), np.ones(8, dtype))
        uq.QP(scipy.sparse.csr_array(P, dtype=dtype), np.ones(8, dtype))
        assert is_accepted(P, dtype)
        assert is_accepted(0.3 * P.astype(float) + np.eye(8), dtype)
        assert not is_accepted(np.triu(P), dtype)
        assert not is_accepted(P + 1e-3 * np.eye(8, k=1), dtype)


def test_a_large_entry_does_not_hide_a_triangle_in_float64():
    P = np.triu(weighted_gram(0)).astype(float)
    P[0], P[0, 0] = 0, 1e9
    assert not is_accepted(P, np.float64)
    with pytest.raises(ValueError, match="not symmetric"):
        uq.QP(P, np.ones(8))


def crossed(dtype, excess):
    """The fixed variable and the fixed row of `mixed`, with their lower sides raised."""
    arrays = {name: np.array(array, dtype) for name, array in mixed_arrays(0).items()}
    for name in ("lb", "h_lower"):
        arrays[name][4] += excess * np.spacing(abs(arrays[name][4]))
    return arrays


@PRECISIONS
@pytest.mark.parametrize("backend", [None, "native"])
def test_bounds_that_cross_by_rounding_act_as_equal_ones(dtype, backend):
    solver = in_jax("interior-point") if backend else None

    @jax.jit
    def outcome(arrays):
        def loss(arrays):
            found = uq.solve(uq.QP(**arrays), solver)
            return jnp.sum(found.x**2), (found.status, found.x)

        return jax.grad(loss, has_aux=True)(arrays)

    gradient, (status, _) = expected = outcome(crossed(dtype, 0))
    assert status == uq.Status.SOLVED
    assert gradient["lb"][4] + gradient["ub"][4] != 0
    jax.tree.map(assert_array_equal, outcome(crossed(dtype, 2)), expected)
    uq.QP(**crossed(dtype, 2))
    for name in ("lb", "h_lower"):
        apart = crossed(dtype, 0) | {name: crossed(dtype, 1000)[name]}
        assert outcome(apart)[1][0] == uq.Status.INVALID
        with pytest.raises(ValueError, match=rf"{name}\[4\] is .* which exceeds"):
            uq.QP(**apart)


def test_the_side_that_holds_a_variable_gets_its_gradient_in_either_mode():
    def x(bounds, slope):
        return uq.solve(uq.QP([[1.0]], slope, lb=bounds[0], ub=bounds[1])).x[0]

    bounds = jnp.array([0.1 + 0.2, 0.3])
    for derivative in (jax.jit(jax.grad(x)), jax.jit(jax.jacfwd(x))):
        assert_allclose(derivative(bounds, 1.0), [1, 0], atol=1e-9)
        assert_allclose(derivative(bounds, -1.0), [0, 1], atol=1e-9)


def test_a_bound_may_cross_zero_by_the_rounding_of_a_difference():
    assert uq.solve(uq.QP([[1.0]], [-1], lb=0.1 + 0.2 - 0.3, ub=0)).x == 0
    with pytest.raises(ValueError, match="exceeds ub"):
        uq.QP([[1.0]], [-1], lb=1e-12, ub=0)


def test_bounds_given_in_float32_keep_its_rounding_in_a_float64_problem():
    narrow = {name: crossed(np.float32, 1)[name] for name in ("lb", "ub", "h_lower", "h")}
    for qp in (uq.QP(**mixed_arrays(0) | narrow), mixed(0).replace(**narrow)):
        assert qp.lb.dtype == np.float64
        assert uq.solve(qp).status == uq.Status.SOLVED
