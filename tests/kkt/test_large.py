"""Supernodal factors, the prediction of fill, and problems too large for a factor."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sparse
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays, error
from tests.helpers import errors, in_jax, member, scattered
from unrolled_qp import kkt
from unrolled_qp.engine.core import backends
from unrolled_qp.engine.core.preparation import prepare
from unrolled_qp.engine.unroll import iterates
from unrolled_qp.kkt import capacity, fill, supernodes
from unrolled_qp.problem.arrays import as_array
from unrolled_qp.solvers.solver import begin

LARGE = uq.families.large


def grid(side):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(line, line), sparse.eye_array(side, side**2)


def with_rows(n, m, density):
    C = sparse.random_array((m, n), density=density, rng=np.random.default_rng(0))
    return sparse.eye_array(n), C


SYSTEMS = {
    "grid": lambda: grid(125),
    "dense": lambda: (sparse.csr_array(np.eye(801) + 1 / 801), sparse.csr_array((0, 801))),
    "tall": lambda: with_rows(90, 7000, 0.6),
    "wide": lambda: with_rows(9000, 70, 0.5),
    "scattered": lambda: with_rows(2000, 1800, 0.0025),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_supernodal_kernel_alone_solves_its_system(name, dtype):
    P, C = SYSTEMS[name]()
    rng, (m, n) = np.random.default_rng(1), C.shape
    a, d, r1, r2 = (rng.uniform(1, 2, (2, size)).astype(dtype) for size in (n, m, n, m))
    a[1, 3] = -1e5
    matrices = [as_array("matrix", matrix, dtype) for matrix in (P, C)]
    structure = kkt.Structure(*(matrix.pattern for matrix in matrices))
    assert fill.is_large(structure)
    assert name not in ("tall", "wide") or supernodes.blocks_of(structure).is_diagonal.any()

    def solve(matrices, a, d, r1, r2):
        system = kkt.build(*matrices, "native")
        factors, has_bad_pivot = system.decompose(a, d)
        return system.substitute(factors, (r1, r2)), has_bad_pivot

    (x, v), flags = jax.jit(jax.vmap(solve, (None, 0, 0, 0, 0)))(matrices, a, d, r1, r2)
    assert_array_equal(flags, [False, True])
    x, v, tolerance = np.float64(x[0]), np.float64(v[0]), 2e5 * np.finfo(dtype).eps
    assert_allclose(P @ x + a[0] * x + C.T @ v, r1[0], atol=tolerance)
    assert_allclose(C @ x - d[0] * v, r2[0], atol=tolerance)


@pytest.mark.parametrize("density", [0, 0.01, 0.03, 0.2])
def test_the_predicted_columns_are_those_of_a_dense_cholesky(density):
    rng = np.random.default_rng(0)
    lower = sparse.tril(sparse.random_array((90, 90), density=density, rng=rng), k=-1)
    graph = sparse.csr_array(lower + lower.T)
    tree = fill.tree_of(graph, rng.permutation(90))
    matrix = (100 * np.eye(90) - graph.toarray())[np.ix_(tree.order, tree.order)]
    is_filled = np.tril(np.linalg.cholesky(matrix), k=-1) != 0
    assert_array_equal(tree.below, is_filled.sum(axis=0))
    assert_array_equal(tree.parents, np.where(tree.below > 0, is_filled.argmax(axis=0), 90))


@pytest.mark.parametrize("name", ["portfolio", "svm"])
@pytest.mark.slow
def test_the_fine_tuned_solvers_solve_the_papers_large_problems(name):
    batch = getattr(LARGE, name)(2, seed=1)
    tuned, small = (
        uq.solve_batch(batch, solver, eps_abs=1e-3, eps_rel=0)
        for solver in (f"fast/large_{name}", f"fast/{name}")
    )
    assert_array_equal(tuned.status, uq.Status.SOLVED)
    assert tuned.iterations.sum() < small.iterations.sum()
    for index, qp in enumerate(batch):
        assert error(Arrays.of(qp, sparse=True), member(tuned, index)) <= 1e-3


def test_nothing_dense_is_formed_and_the_program_does_not_grow():
    def lowered(size):
        qp = LARGE.banded(1, size=size, bounds="box")[0]
        return qp, jax.jit(uq.solve).lower(qp)

    (_, small), (qp, large) = lowered(1000), lowered(50_000)  # whose square is 20 GB
    assert len(large.as_text().splitlines()) == len(small.as_text().splitlines())
    solution = large.compile()(qp)
    assert (solution.status, solution.used_fallback) == (uq.Status.SOLVED, False)
    assert error(Arrays.of(qp, sparse=True), solution, eps_rel=1e-9) <= 1e-6


def test_backpropagation_keeps_one_large_factor_and_gets_the_same_gradient():
    qp, solver = LARGE.svm(1, size=3000)[0], uq.load_solver("flexqp")
    assert backends.is_large(qp)

    def compiled(is_large):
        def loss(q):
            prepared = prepare(qp.replace(q=q), None, None, None)
            _, steps = iterates(solver, prepared.problem, begin(solver, *prepared), 12, is_large)
            return jnp.sum(steps.point.x[-1] ** 2)

        return jax.jit(jax.grad(loss)).lower(qp.q).compile()

    lean, plain = compiled(True), compiled(False)
    memory = [program.memory_analysis().temp_size_in_bytes for program in (lean, plain)]
    assert memory[0] < memory[1] / 2
    assert_allclose(lean(qp.q), plain(qp.q), rtol=1e-9, atol=1e-12)


def test_a_problem_that_cannot_fit_is_refused_with_the_estimate(monkeypatch):
    qp = scattered(5000)
    monkeypatch.setattr(capacity, "memory_limit", lambda: 3e7)
    assert backends.resolved(None, qp) == "cg"
    for backend in ("native", "sparse", "dense"):
        with pytest.raises(MemoryError, match=rf"about [\d.,]+ GB with the '{backend}' .* 0.03 GB"):
            uq.solve(qp, in_jax("default", backend))
    monkeypatch.setattr(capacity, "memory_limit", lambda: 1e6)
    with pytest.raises(MemoryError, match=r"5000 variables and 6000 rows .* more memory"):
        uq.unroll(qp)


@pytest.mark.parametrize("name", ["fast/large_portfolio", "fast/large_svm", "osqp"])
def test_conjugate_gradients_solve_problems_with_dense_rows_or_columns(name):
    family = LARGE.svm if name.endswith("svm") else LARGE.portfolio
    qp = family(1, seed=2, size=1500)[0]
    solution = uq.solve(qp, in_jax(name, "cg"), eps_abs=1e-5)
    assert (solution.status, solution.used_fallback) == (uq.Status.SOLVED, False)
    assert error(Arrays.of(qp, sparse=True), solution) <= 1e-5


def test_the_preconditioner_is_exact_in_a_border_of_rows_and_columns():
    rng = np.random.default_rng(0)
    C = np.eye(400)
    C[:, :5], C[-3:] = rng.normal(size=(400, 5)), rng.normal(size=(3, 400))
    matrices = [as_array("matrix", sparse.csr_array(m), np.float64) for m in (np.eye(400), C)]
    a, d, x = 10 ** rng.uniform(-3, 3, (3, 400))
    system = kkt.build(*matrices, "cg")
    border, ((_, _, preconditioner), _) = system.matrices.border, system.decompose(a, d)
    assert (len(border.rows), len(border.columns)) == (3, 5)
    assert_allclose(preconditioner.solve(border, (1 + a) * x + C.T @ (C @ x / d)), x, atol=1e-3)
    assert_allclose(
        np.concatenate(system.scaled(a, d).multiply(x, x)[1:]),
        np.r_[a * (C.T @ (d * x)), d * (C @ (a * x))],
    )
    largest = np.r_[np.abs(C.T * d).max(axis=1), np.abs(C * x).max(axis=1)]
    assert_allclose(np.concatenate(system.largest_terms(x, d)[1:]), largest)


@pytest.mark.slow
def test_without_room_for_a_factor_nothing_factors(monkeypatch):
    qp, weights = scattered(600), np.random.default_rng(0).normal(size=600)
    solver = dataclasses.replace(uq.load_solver("default"), budget=3)

    def total(qp):
        solution = uq.solve(qp, solver)
        return solution.x @ weights, solution

    expected, _ = jax.jit(jax.grad(total, has_aux=True))(qp)
    monkeypatch.setattr(kkt, "choose", lambda structure, dtype: "cg")
    monkeypatch.setattr(kkt.NativeKKT, "decompose", None)
    gradient_of = jax.jit(jax.grad(total, has_aux=True))
    gradient, solution = gradient_of(qp)
    assert (solution.status, solution.used_fallback) == (uq.Status.SOLVED, True)
    assert errors(*jax.tree.map(lambda x: x[None], (qp, solution)), eps_rel=1e-9) <= 1e-6
    assert solution.reliable_gradient
    assert_allclose(gradient.q, expected.q, atol=1e-6)

    is_off_diagonal = qp.P.pattern.rows != qp.P.pattern.columns
    indefinite = qp.replace(P=qp.P.with_values(qp.P.values * (1 + 0.04 * is_off_diagonal)))
    assert -0.1 < np.linalg.eigvalsh(np.asarray(indefinite.P))[0] < -1e-3
    assert gradient_of(indefinite)[1].status == uq.Status.INVALID
