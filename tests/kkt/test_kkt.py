import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

from unrolled_qp import kkt
from unrolled_qp.kkt.native import library, primitives
from unrolled_qp.problem.sparse import nonzeros

backends = pytest.mark.parametrize("backend", ["native", "sparse", "dense", "cg"])


def systems(count, n=9, m=6, density=0.4, dtype=np.float64):
    """P, C, a, d, r1 and r2 of `count` systems on one pattern."""
    rng = np.random.default_rng(n + m)
    M = rng.normal(size=(count, n, n)) * (rng.random((n, n)) < density / 2)
    C = rng.normal(size=(count, m, n)) * (rng.random((m, n)) < density)
    diagonals = [rng.uniform(0.1, 2, (count, size)) for size in (n, m)]
    rhs = [rng.normal(size=(count, size)) for size in (n, m)]
    arrays = (nonzeros(M.mT @ M), nonzeros(C), *diagonals, *rhs)
    return jax.tree.map(lambda array: jnp.asarray(array, dtype), arrays)


def solve(backend, P, C, a, d, r1, r2):
    P = P.with_values((P.values + P.mirrored_values()) / 2)
    return jnp.concatenate(kkt.build(P, C, backend).factor(a, d).solve(r1, r2))


def by_numpy(*system):
    def one(P, C, a, d, r1, r2):
        return np.linalg.solve(np.block([[P + np.diag(a), C.T], [C, -np.diag(d)]]), np.r_[r1, r2])

    return np.array([one(*parts) for parts in zip(*map(np.asarray, system), strict=True)])


def test_the_kernel_is_built_and_chosen():
    assert library.why_unavailable() is None
    P, C, *_ = jax.tree.map(lambda array: array[0], systems(1))
    assert isinstance(kkt.build(P, C), kkt.NativeKKT)


@backends
@pytest.mark.parametrize(
    ("n", "m", "density"),
    [(9, 6, 0.4), (1, 0, 2), (5, 0, 0), (3, 4, 0), (23, 14, 2), (60, 45, 0.08), (6, 40, 2)],
)
def test_solves_agree_with_numpy(backend, n, m, density):
    system = systems(11, n, m, density)  # one SIMD vector and three left over
    solutions = jax.jit(jax.vmap(functools.partial(solve, backend)))(*system)
    assert_allclose(solutions, by_numpy(*system), atol=1e-10)


@backends
def test_float32(backend):
    system = systems(19, 13, 7, dtype=np.float32)
    solutions = jax.jit(jax.vmap(functools.partial(solve, backend)))(*system)
    assert solutions.dtype == np.float32
    assert_allclose(solutions, by_numpy(*system), atol=1e-4)


@backends
def test_products_and_scaling_agree_with_numpy(backend):
    sparse_P, sparse_C, _, _, x, v = jax.tree.map(lambda array: array[0], systems(1))
    system = kkt.build(sparse_P, sparse_C, backend)
    P, C, x, v = map(np.asarray, (sparse_P, sparse_C, x, v))
    assert_allclose(np.concatenate(system.multiply(x, v)), np.r_[P @ x, C.T @ v, C @ x])
    largest = [np.abs(terms).max(axis=1) for terms in (P * x, C.T * v, C * x)]
    assert_allclose(np.concatenate(system.largest_terms(x, v)), np.concatenate(largest))
    scaled = system.scaled(x, v).multiply(x, v)
    assert_allclose(np.concatenate(scaled), np.r_[x * (P @ x**2), x * (C.T @ v**2), v * (C @ x**2)])


@backends
def test_nested_and_partial_batches(backend):
    P, C, a, d, r1, r2 = systems(4)
    inner = jax.vmap(functools.partial(solve, backend), in_axes=(0, 0, 0, 0, None, None))
    solutions = jax.jit(jax.vmap(inner, in_axes=(None,) * 4 + (1, 0)))(P, C, a, d, r1.T, r2)
    for i in range(4):
        expected = by_numpy(P, C, a, d, np.tile(r1[i], (4, 1)), np.tile(r2[i], (4, 1)))
        assert_allclose(solutions[i], expected, atol=1e-10)


@backends
@pytest.mark.parametrize("batched", [False, True])
def test_derivatives_match_finite_differences(backend, batched):
    system, function = systems(9), functools.partial(solve, backend)
    if batched:
        function = jax.vmap(function)
    else:
        system = jax.tree.map(lambda array: array[0], system)
    order = 1 if batched else 2
    check_grads(jax.jit(function), system, order, eps=1e-6, atol=1e-6, rtol=1e-6)


@backends
def test_each_operand_can_be_differentiated_alone(backend):
    system = jax.tree.map(lambda array: array[0], systems(1))

    def total(*system):
        return jnp.sum(solve(backend, *system) ** 2)

    together = jax.jit(jax.grad(total, range(6)))(*system)
    for index in range(6):
        alone = jax.jit(jax.grad(total, index))(*system)
        jax.tree.map(assert_allclose, alone, together[index])


@backends
def test_refinement_removes_the_error_of_the_regularisation(backend):
    P, C, a, d, r1, r2 = systems(3, m=4, density=2)
    system = (P, C, a, 1e-14 * d, r1, r2)

    def refined(P, C, a, d, r1, r2):
        solution, residual = kkt.build(P, C, backend).factor(a, d).solve_refined(r1, r2)
        return jnp.concatenate(solution), residual

    solutions, residuals = jax.vmap(refined)(*system)
    plain, exact = jax.vmap(functools.partial(solve, backend))(*system), by_numpy(*system)
    assert np.abs(solutions - exact).max() < 1e-11 < 1e-9 < np.abs(plain - exact).max()
    assert residuals.max() < 1e-10


@pytest.mark.parametrize("backend", ["native", "sparse"])  # Cholesky has its own regularisation
def test_a_close_factor_beats_an_ordinary_one_on_tiny_diagonals(backend):
    P, C, a, d, r1, r2 = systems(3, m=4, density=2)
    system = (P.with_values(0 * P.values), C, 1e-9 * a, 1e-15 * d, r1, r2)

    def error(factor):
        def x(P, C, a, d, r1, r2):
            return factor(kkt.build(P, C, backend), a, d).solve_refined(r1, r2)[0][0]

        return np.abs(jax.jit(jax.vmap(x))(*system) - by_numpy(*system)[:, :9]).max()

    assert error(kkt.KKT.factor_data_dependent) < error(kkt.KKT.factor) / 20


@backends
def test_a_wrong_pivot_flags_its_problem_alone(backend):
    P, C, a, d, r1, r2 = systems(9)
    signs = np.where(np.arange(9) == 2, -100, 1)[:, None]

    def run(P, C, a, d, r1, r2):
        factor = kkt.build(P, C, backend).factor(a, d)
        return factor.bad_pivot, jnp.concatenate(factor.solve(r1, r2))

    flags, solutions = jax.jit(jax.vmap(run))(P.with_values(signs * P.values), C, a, d, r1, r2)
    assert_array_equal(flags, np.arange(9) == 2)
    assert_allclose(solutions[~flags], by_numpy(P, C, a, d, r1, r2)[~flags], atol=1e-10)
    assert backend in ("dense", "cg") or np.isfinite(solutions).all()  # those repair nothing


@pytest.mark.parametrize("name", ["multiply", "largest_terms", "outer", "decompose", "substitute"])
def test_the_kernel_refuses_operands_of_the_wrong_size(name):
    P, C, _, _, x, v = jax.tree.map(lambda array: np.asarray(array)[0], systems(1))
    system = kkt.build(P, C, "native")
    packed = system.decompose(x**2, v**2)[0] if name == "substitute" else system.values
    operands = [x, v] if name == "outer" else [np.asarray(packed), x, v]
    call = functools.partial(getattr(primitives, name).bind, structure=system.structure)
    jax.block_until_ready(call(*operands))
    for index, operand in enumerate(operands):
        for wrong in (operand[1:], np.r_[operand, 1], operand.astype(np.float32)):
            with pytest.raises(
                (jax.errors.JaxRuntimeError, ValueError), match="wrong size or type"
            ):
                jax.block_until_ready(call(*operands[:index], wrong, *operands[index + 1 :]))
