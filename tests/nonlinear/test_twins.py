"""SQP in the kernel takes the steps of SQP in JAX."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import member
from tests.nonlinear.hock_schittkowski import PROBLEMS
from tests.nonlinear.test_control import AIMS, PENDULUM, regulator
from unrolled_qp import Status

IN_JAX = functools.partial(uq.solve)  # a function as the solver keeps SQP out of the kernel


def assert_twins(run, limits, atol):
    """Returns the kernel's result at the last limit."""
    in_kernel, in_jax = (jax.jit(functools.partial(run, solver)) for solver in (None, IN_JAX))
    assert "while" not in in_kernel.lower(1).as_text()
    for limit in limits:
        own, other = in_kernel(limit), in_jax(limit)
        for name in ("status", "iterations", "reliable_gradient"):
            assert_array_equal(getattr(own, name), getattr(other, name), f"{name} at {limit}")
        for name in ("objective", "violation", "inputs" if hasattr(own, "inputs") else "x"):
            assert_allclose(
                getattr(own, name), getattr(other, name), atol, atol, f"{name} at {limit}"
            )
    return own


def test_a_dense_program():
    def run(solver, limit):
        return uq.sqp(*PROBLEMS[71].arguments(), solver, max_iter=limit, eps_abs=1e-8)

    assert assert_twins(run, [0, 1, 2, 3, 50], 1e-6).reliable_gradient


@pytest.mark.parametrize("options", [{}, {"real_time": True}], ids=["whole", "real time"])
def test_every_kind_of_constraint(options):
    def run(solver, limit):
        starts = np.array([[0, 0], [0.2, -0.7], [np.nan, 0]])
        given = options | {"solver": solver, "max_iter": limit, "eps_abs": 1e-8}
        return jax.vmap(lambda state: PENDULUM.solve(state, 0.01, AIMS, **given))(starts)

    assert_twins(run, [0, 1, 2, 50], 1e-5)


def test_gauss_newton_with_residuals_and_soft_rows():
    control = uq.OptimalControl(
        regulator(1).dynamics,
        horizon=20,
        inputs=1,
        residuals=lambda x, u: jax.numpy.append(jax.numpy.sin(x) + x[::-1] ** 3, u),
        terminal_residuals=lambda x: 3 * jax.numpy.tanh(x),
        state_constraints=lambda x: x[1] ** 2 - 0.04,
        penalty=0.5,
    )

    def run(solver, limit):
        return control.solve([0.8, 0.5], solver=solver, max_iter=limit, hessian="gauss-newton")

    found = assert_twins(run, [1, 2, 100], 1e-5)
    assert found.status == Status.RELAXED
    assert_allclose(found.inputs, control.solve([0.8, 0.5]).inputs, atol=1e-4)


def test_a_guess_that_is_stuck_in_obstacles_gives_way_to_one_from_rest():
    vehicle = uq.tasks.vehicle
    course = member(vehicle.draw(3, seed=13), 2)
    for solver in (None, IN_JAX):
        found = vehicle.solve(course, solver=solver, eps_abs=1e-4)
        assert found.status == Status.SOLVED
        assert vehicle.succeeds(course, found.inputs)
        from_rest = vehicle.solve(course, solver=solver, eps_abs=1e-4, warm_start=None)
        assert_allclose(found.inputs, from_rest.inputs, atol=1e-3)
        assert found.iterations >= from_rest.iterations + 3


@pytest.mark.parametrize("solver", [None, IN_JAX], ids=["kernel", "JAX"])
def test_a_time_limit_ends_the_iterations(solver):
    def run(seconds):
        """It never converges."""
        options = {"eps_abs": 0, "eps_rel": 0, "max_iter": 10**9, "time_limit": seconds}
        return uq.sqp(lambda x: jax.numpy.cos(x[0]), [1.0], solver=solver, **options)

    at_once, later = map(jax.jit(run), (0.0, 0.02))
    assert (at_once.status, at_once.iterations, at_once.x) == (Status.TIME_LIMIT, 0, 1)
    assert later.status == Status.TIME_LIMIT
    assert_allclose(later.x, np.pi)
