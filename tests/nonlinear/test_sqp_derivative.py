import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq

TIGHT = {"eps_abs": 1e-11, "eps_rel": 1e-13}


def central_differences(function, at, step=1e-5):
    changes = step * np.eye(len(at))
    return np.stack([(function(at + d) - function(at - d)) / (2 * step) for d in changes], axis=-1)


def test_the_jacobian_matches_differences_where_the_hessian_is_indefinite():
    """HS71, with a parameter in the cost, each row, a bound and the weight of a violated row."""

    def results(p):
        found = uq.sqp(
            lambda x: x[0] * x[3] * x[:3].sum() + p[0] * x[2],
            [1, 5, 5, 1],
            lambda x: [p[1] - x.prod(), x[1] - 4],
            lambda x: x @ x - p[2],
            lb=p[3],
            ub=5,
            penalty=jnp.array([np.inf, p[4], np.inf]),
            **TIGHT,
        )
        return jnp.hstack(
            [found.x, found.y, found.z, found.z_box, found.objective, found.violation]
        )

    @jax.jit
    def with_jacobian(p):
        value, vjp = jax.vjp(results, p)
        return value, jax.vmap(vjp)(jnp.eye(len(value)))[0]

    p = np.array([1, 25, 40, 1, 0.05])
    value, jacobian = with_jacobian(p)
    assert value[-1] > 0.1
    assert (np.abs(jacobian[:4]).max(axis=0) > 0.01).all()
    assert_allclose(jacobian, central_differences(lambda p: with_jacobian(p)[0], p), atol=1e-6)


def test_second_derivatives_are_those_of_the_known_solution():
    def nearest_on_circle(p):
        return uq.sqp(lambda x: (x - p) @ (x - p), [1.0, 0.0], h=lambda x: x @ x - 1, **TIGHT).x

    p = jnp.array([0.3, 0.4])
    expected = jax.hessian(lambda p: p / jnp.linalg.norm(p))(p)
    assert_allclose(jax.jit(jax.hessian(nearest_on_circle))(p), expected, atol=1e-7)


def test_unsolved_members_add_nothing_and_doubtful_ones_are_flagged():
    def one(shared, target, lower, repeat):
        def f(x):
            return (x[0] - shared * jnp.sqrt(target)) ** 2 + repeat * (x[1] - x[0]) ** 2

        found = uq.sqp(f, [0.5, 0.5], lambda x: [x[0] - 1, 2 * x[0] - 2, lower - x[0]])
        return found.x[0] + found.objective, found

    def total(shared, cases):
        values, found = jax.vmap(one, (None, 0, 0, 0))(shared, *cases.T)
        return jnp.nansum(values), (found.status, found.reliable_gradient)

    cases = [
        [0.25, -1, 1],  # free, so x = shared / 2
        [9, -1, 1],  # two dependent active rows, so the cost is (1 - 3 shared)^2
        [-1, -1, 1],  # NaN
        [0.25, 2, 1],  # infeasible
        [0, 0, 1],  # weakly active
        [0, -1, 0],  # not unique
    ]
    slope, (status, reliable) = jax.jit(jax.grad(total, has_aux=True))(1.0, np.array(cases))
    assert_array_equal(status[2:4], [uq.Status.INVALID, uq.Status.INFEASIBLE])
    assert_allclose(slope, 0.5 + 12, atol=1e-5)
    assert_array_equal(reliable, [True, True, False, False, False, False])


def test_a_trajectory_is_differentiable_in_all_that_it_depends_on():
    def results(p):
        pendulum = uq.OptimalControl(
            lambda x, u, weight, aim: x + 0.2 * jnp.array([x[1], u[0] - p[0] * jnp.sin(x[0])]),
            lambda x, u, weight, aim: (x[0] - aim) ** 2 + weight * u @ u,
            horizon=12,
            inputs=1,
            state_constraints=lambda x, *_: x[1] ** 2 - p[1],
            terminal_equalities=lambda x, *_: x[1],
            input_bounds=(-p[2], p[2]),
        )
        found = pendulum.solve(p[3:5], p[5], p[6] * jnp.linspace(1, 2, 13), **TIGHT)
        return jnp.hstack([found.inputs[:, 0], found.objective]), found.reliable_gradient

    @jax.jit
    def with_slope(p, direction):
        return jax.jvp(results, (p,), (direction,), has_aux=True)

    p = np.array([2, 0.8, 2.5, 0.1, -0.2, 0.05, 1.5])
    jacobian = np.stack([with_slope(p, direction)[1] for direction in np.eye(7)], axis=-1)
    assert with_slope(p, p)[2]
    assert (np.abs(jacobian).max(axis=0) > 0.01).all()
    assert_allclose(jacobian, central_differences(lambda p: with_slope(p, p)[0], p), atol=1e-6)
