import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import mixed, mixed_batch, oracle
from tests.methods.test_methods import Constant


def test_the_path_passes_through_the_point_that_solve_returns():
    solution = uq.solve(mixed(0), "flexqp")
    path = uq.unroll(mixed(0), "flexqp", steps=40)
    last = int(solution.iterations) - 1
    assert path.x.shape == (40, 8)
    assert_array_equal(path.iterations, np.arange(1, 41))
    assert_array_equal(path.status[last - 1 : last + 1], [uq.Status.MAX_ITER, uq.Status.SOLVED])
    assert_allclose(path.x[last], solution.x, atol=1e-10)


@pytest.mark.parametrize("backend", ["native", "sparse", "dense"])
def test_derivatives_through_the_steps_match_finite_differences(backend):
    qp = mixed(0, infeasible=True)

    @jax.jit
    def run(policy, M, q, G, b, penalty, start):
        solver = uq.Solver(uq.methods.FlexQP(), policy, backend=backend)
        changed = qp.replace(P=qp.P + M @ M.T, q=q, G=G, b=b)
        path = uq.unroll(changed, solver, steps=5, penalty=penalty, warm_start=start)
        return path.x, path.z, path.z_box, path.objective

    arguments = (Constant(), 0.1 * np.ones((8, 2)), qp.q, qp.G, qp.b, 2.0, np.full(8, 0.1))
    arguments = jax.tree.map(lambda a: np.asarray(a, float), arguments)
    check_grads(run, arguments, order=1, eps=1e-6, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("solver", ["flexqp", "interior-point"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_converged_path_has_the_derivative_of_the_solution(solver, dtype):
    exact, step = mixed(0), 1e-3  # x is piecewise linear in q, so a long step is exact
    moved = [[oracle(exact.replace(q=exact.q + s * e)) for e in np.eye(8)] for s in (step, -step)]
    qp = jax.tree.map(lambda array: array.astype(dtype), exact)
    jacobian = jax.jacrev(lambda q: uq.unroll(qp.replace(q=q), solver, steps=60).x[-1])(qp.q)
    assert_allclose(jacobian, np.subtract(*moved).T / (2 * step), atol=1e-4)


def test_the_gradient_in_P_is_symmetric():
    gradient = jax.grad(lambda qp: uq.unroll(qp, steps=3).x.sum())(mixed(0))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert np.abs(gradient.P).max() > 0
    assert_allclose(gradient.P, gradient.P.T, atol=1e-12)


def test_a_bad_problem_leaves_a_shared_gradient_alone():
    @jax.jit
    @jax.grad
    def gradient(solver, batch, mask):
        paths = jax.vmap(lambda qp: uq.unroll(qp, solver, steps=4))(batch)
        return jnp.where(mask, paths.objective[:, -1], 0).sum()

    solver, batch, mask = uq.load_solver("fast/svm"), mixed_batch(3), np.array([True, False, True])
    expected = gradient(solver, batch, mask)
    assert all(np.abs(leaf).max() > 0 for leaf in jax.tree.leaves(expected))
    spoiled = batch.replace(G=batch.G.at[1, 0, 0].set(np.nan))
    jax.tree.map(assert_array_equal, gradient(solver, spoiled, mask), expected)
    with pytest.raises(ValueError, match=r"G\[0, 0\] is NaN"):
        uq.unroll(spoiled[1], steps=4)
