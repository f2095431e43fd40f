import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import errors, in_jax, mixed, mixed_batch, oracle

SOLVER = "fast/random_qp_eq"


def solve(qp, **options):
    return uq.solve(qp, SOLVER, eps_abs=1e-9, **options)


@pytest.mark.parametrize("count", [1, 3, 19])
def test_vmap_agrees_with_one_at_a_time(count):
    batch = mixed_batch(count)
    solutions = jax.jit(jax.vmap(solve))(batch)
    assert_array_equal(solutions.status, uq.Status.SOLVED)
    assert_allclose(solutions.x, [solve(qp).x for qp in batch], atol=1e-7)


@pytest.mark.parametrize("name", ["q", "b"])
@pytest.mark.parametrize(
    "driver",
    [lambda qp: solve(qp).x, lambda qp: uq.unroll(qp, "flexqp", steps=60).x[-1]],
    ids=["solve", "unroll"],
)
def test_only_one_vector_is_batched(driver, name):
    qp = mixed(0)
    base = np.asarray(getattr(qp, name))
    vectors = base + 0.02 * np.random.default_rng(0).normal(size=(10, base.size))
    x = jax.jit(jax.vmap(lambda vector: driver(qp.replace(**{name: vector}))))(vectors)
    assert_allclose(x, [oracle(qp.replace(**{name: vector})) for vector in vectors], atol=1e-6)


def test_nested_vmaps():
    batch, shifts = mixed_batch(3), np.array([0, 0.5, -1, 2])

    def shifted(qp, shift):
        return solve(qp.replace(q=qp.q + shift)).x

    x = jax.jit(jax.vmap(jax.vmap(shifted, (0, None)), (None, 0)))(batch, shifts)
    expected = [[oracle(qp.replace(q=qp.q + shift)) for qp in batch] for shift in shifts]
    assert_allclose(x, expected, atol=1e-6)


def test_options_can_be_traced_and_batched():
    def run(eps, max_iter, penalty):
        return uq.solve(mixed(0), eps_abs=eps, max_iter=max_iter, penalty=penalty)

    solutions = jax.jit(jax.vmap(run))(
        np.array([1e-2, 1e-9, 1e-9, 1e-9, 1e-9]),
        np.array([99, 99, 1, 99, 99]),
        np.array([np.inf, np.inf, np.inf, 0.01, -1]),
    )
    names = [uq.Status(int(status)).name for status in solutions.status]
    assert names == ["SOLVED", "SOLVED", "MAX_ITER", "RELAXED", "INVALID"]
    assert solutions.iterations[0] < solutions.iterations[1]


def test_a_loop_can_carry_the_warm_start():
    qp = mixed(0)

    def step(last, shift):
        solution = solve(qp.replace(q=qp.q + shift), warm_start=last)
        return solution, solution.x

    _, x = jax.lax.scan(step, solve(qp), jnp.array([0.1, 0.2]))
    assert_allclose(x[1], oracle(qp.replace(q=qp.q + 0.2)), atol=1e-6)


def test_new_values_cause_no_new_compilation(compilations):
    batched = jax.jit(jax.vmap(uq.solve, in_axes=(0, None)))

    def run(seed, name, eps):
        batch, solver = uq.families.huber(8, seed), uq.load_solver(name)
        batched(batch, solver)
        uq.solve_batch(batch, solver, eps_abs=eps, max_iter=90 + seed)
        qp = batch[seed].replace(b=np.full(100, seed), A=np.asarray(batch[0].A))
        return uq.solve(qp, solver, eps_abs=eps, max_iter=90 + seed)

    run(0, "fast/huber", 1e-6)
    assert compilations
    compilations.clear()
    assert int(run(1, "fast/svm", 1e-7).status) == uq.Status.SOLVED
    assert not compilations


def test_working_memory_does_not_grow_faster_than_the_results():
    def memory(count):
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct((count, *a.shape), a.dtype), mixed(0))
        return jax.jit(jax.vmap(uq.solve)).lower(shapes).compile().memory_analysis()

    small, large = memory(64), memory(6400)
    assert large.temp_size_in_bytes - small.temp_size_in_bytes <= large.output_size_in_bytes


def test_solve_batch_keeps_the_order_across_chunks():
    batch = mixed_batch(150)
    solutions = uq.solve_batch(batch, eps_rel=0)
    assert errors(batch, solutions).max() <= 1e-6
    assert_array_equal(uq.solve_batch(batch, warm_start=solutions).iterations, 0)
    assert uq.solve_batch(batch[:0]).x.shape == (0, 8)


def test_solve_batch_takes_a_penalty_for_each_problem():
    batch, penalties = mixed_batch(3, infeasible=True), np.outer([0.5, 2, 8], np.ones(9))
    solutions = uq.solve_batch(batch, penalty=penalties, eps_abs=1e-9)
    assert_allclose(solutions.x, list(map(oracle, batch, penalties)), atol=1e-6)
    with pytest.raises(ValueError, match="penalty does not fit the batch"):
        uq.solve_batch(batch, penalty=penalties[:2])
    with pytest.raises(ValueError, match="penalty is -1"):
        uq.solve_batch(batch, penalty=-1)


def test_solve_batch_works_under_jit_and_vmap():
    batch = mixed_batch(3)
    expected = uq.solve_batch(batch).x
    assert_allclose(jax.jit(lambda: uq.solve_batch(batch).x)(), expected, atol=1e-9)
    twice = jax.vmap(lambda q: uq.solve_batch(batch.replace(q=q)).x)(jnp.stack([batch.q] * 2))
    assert_allclose(twice, [expected] * 2, atol=1e-9)


@pytest.mark.parametrize("backend", [None, "native", "dense"])
def test_a_problem_without_rows_compiles_beside_other_custom_calls(backend):
    qp = uq.QP(np.eye(3), np.zeros(3), lb=-1, ub=1)

    def x(q, warm_start):
        shifted = qp.replace(q=jnp.linalg.solve(jnp.diag(q), q * q))
        return uq.solve(shifted, in_jax("default", backend), warm_start=warm_start).x

    q = np.array([0.5, 2, -3])
    pair = jax.jit(lambda *arguments: jax.jvp(lambda q: x(q, arguments[1]), arguments[:1], (q,)))
    assert_allclose(pair(q, uq.solve(qp)), [[-0.5, -1, 1], [-0.5, 0, 0]], atol=1e-6)
