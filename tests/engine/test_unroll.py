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


def slope_and_difference(solver, step=1e-4, **options):
    """Along one change of the problem and of a start's multipliers."""
    qp, start, rng = mixed(0), uq.solve(mixed(1)), np.random.default_rng(0)
    dq, dG, M, dz = (rng.normal(size=shape) for shape in (8, (7, 8), (8, 8), 7))

    @jax.jit
    @jax.value_and_grad
    def end(t):
        moved = qp.replace(q=qp.q + t * dq, G=qp.G + t * dG, P=qp.P + t * (M + M.T))
        guess = start.replace(z=start.z * (1 + t * dz))
        return uq.unroll(moved, solver, warm_start=guess, **options)[-1].x.sum()

    return end(0.0)[1], (end(step)[0] - end(-step)[0]) / (2 * step)


def test_osqps_scaling_is_part_of_the_derivative():
    assert_allclose(*slope_and_difference("osqp", steps=4), rtol=1e-6)


SLOW_KINDS = "deep-flexqp/svm", "superadmm", "rlqp-vector", "relaxation-vector/svm", "irwa"
SLOW_KINDS += "interior-point", "interior-point-ppo"


@pytest.mark.parametrize(
    "solver", ["default", *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_KINDS)]
)
def test_the_true_derivative_follows_the_policy(solver):
    steps = 12 if solver.endswith(("vector", "vector/svm")) else 4  # past their first decision
    # The networks run in float32.
    assert_allclose(*slope_and_difference(solver, steps=steps, through_policy=True), rtol=2e-3)


def test_a_path_has_the_residuals_of_its_iterates_and_goes_on_exactly():
    qp, penalty = mixed(0), 1e3
    first, path = uq.unroll(qp, "default", steps=3, penalty=penalty, return_path=True)
    rest, later = uq.unroll(path, "default", steps=3, return_path=True)
    whole = uq.unroll(qp, "default", steps=6, penalty=penalty)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), rest, whole[3:])
    assert_array_equal(later.x[0], path.x[-1])

    stationarity = first.x @ qp.P + qp.q[None] + first.z @ qp.G + first.y @ qp.A + first.z_box
    assert_allclose(path.residual[1:, :8], stationarity, atol=1e-9)
    x_star = oracle(qp, penalty)
    share = np.linalg.norm(first.x[-1] - x_star) / np.linalg.norm(path.x[0] - x_star)
    assert_allclose(uq.losses.progress(path.against(uq.solve(qp))), share, atol=1e-6)

    for call, message in (
        (lambda: uq.losses.progress(path), r"path\.against"),
        (lambda: path.against(first), "solution of the same problem"),
        (lambda: uq.unroll(path, "flexqp"), "another kind of solver"),
        (lambda: uq.unroll(path, "default", penalty=1.0), "its own penalty"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
