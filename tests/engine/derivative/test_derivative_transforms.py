"""Second derivatives, and the derivative of `solve` in any order with other transforms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import grad, jacfwd, jacrev, jit, vmap
from numpy.testing import assert_allclose

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from benchmarks.differences import exact_solution, random_direction
from tests.derivatives import assert_close
from tests.helpers import mixed

QP = mixed(0)
DIRECTIONS = [random_direction(QP, seed) for seed in range(2)]
POINTS = 0.01 * np.random.default_rng(0).normal(size=(3, 2))


def problem(t):
    return jax.tree.map(lambda a, u, v: a + t[0] * u + t[1] * v, QP, *DIRECTIONS)


def value_of(answer):
    return jnp.sin(answer.x).sum() + answer.z @ answer.z + answer.y.sum() + answer.z_box.sum()


def loss(t):
    return value_of(uq.solve(problem(t), eps_abs=1e-10))


def independent_loss(t):
    return value_of(exact_solution(Arrays.of(problem(t))))


def difference(function, step):
    def derivative(t):
        pairs = ((function(t + move), function(t - move)) for move in step * np.eye(2))
        return np.array([(ahead - behind) / (2 * step) for ahead, behind in pairs])

    return derivative


@functools.cache
def gradients():
    return np.array([difference(independent_loss, 1e-6)(t) for t in POINTS])


def scanned(function):
    return lambda points: jax.lax.scan(lambda _, t: (None, function(t)), None, points)[1]


def of_sum(function):
    return grad(lambda points: function(points).sum())


ORDERS = {
    "vmap(grad)": jit(vmap(grad(loss))),
    "vmap(jacfwd(jit))": vmap(jacfwd(jit(loss))),
    "grad(vmap(vmap))": jit(of_sum(lambda points: vmap(vmap(loss))(points[:, None]))),
    "grad(scan(checkpoint))": jit(of_sum(scanned(jax.checkpoint(loss)))),
    "scan(jacrev)": scanned(jacrev(loss)),
    "eager grad": lambda points: [grad(loss)(t) for t in points],
}


@pytest.mark.parametrize("order", ORDERS)
def test_transforms_compose_in_any_order(order):
    assert_close(ORDERS[order](POINTS), gradients())


@pytest.mark.parametrize(
    "hessian", [jax.hessian(loss), jacrev(jacrev(loss))], ids=["forward-reverse", "reverse-reverse"]
)
def test_hessians(hessian):
    expected = [difference(difference(independent_loss, 1e-4), 1e-4)(t) for t in POINTS]
    assert np.abs(expected).min() > 1
    assert_close(jit(vmap(hessian))(POINTS), expected)


def test_a_warm_start_has_no_derivative():
    def x(q, start):
        return uq.solve(QP.replace(q=q), warm_start=start).x

    of_q, of_start = jit(jacrev(x, (0, 1)))(QP.q, np.ones(8))
    assert_allclose(of_q, of_q.T, atol=1e-9)
    assert np.any(of_q)
    assert not np.any(of_start)


def test_the_gradient_of_p_is_symmetric_and_keeps_the_pattern():
    qp = uq.families.double_integrator(1, bounds="box")[0]
    gradient = jit(grad(lambda qp: uq.solve(qp).objective))(qp)
    x, P = exact_solution(Arrays.of(qp)).x, qp.P.pattern
    assert gradient.P.pattern == P
    assert_allclose(gradient.P.values, x[P.rows] * x[P.columns] / 2, atol=1e-7)
    dense = jit(grad(lambda P: uq.solve(QP.replace(P=P)).x[1]))(np.asarray(QP.P))
    assert np.any(dense)
    assert_allclose(dense, dense.T, atol=1e-12)


def test_memory_does_not_grow_with_the_steps():
    def memory(steps):
        solver = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast(), budget=steps)
        _, saved = jax.eval_shape(
            lambda qp: jax.vjp(lambda qp: uq.solve(qp, solver, max_iter=steps).x, qp), QP
        )
        return sum(leaf.size for leaf in jax.tree.leaves(saved))

    assert 0 < memory(10) == memory(10_000) < 3 * sum(leaf.size for leaf in jax.tree.leaves(QP))
