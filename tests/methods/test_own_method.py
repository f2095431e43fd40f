"""Whatever a caller's method does, a status is true."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import unrolled_qp as uq

QP = uq.QP(np.eye(2), [-2.0, -2.0], [[1.0, 0]], [3.0], ub=[np.inf, 1])


def solver_that_gives(state):
    class Constant(uq.methods.Method):
        def step(self, problem, last, parameters):
            return state(problem)

    class Nothing(uq.policies.Policy):
        method = Constant

        def __call__(self, observation, carry):
            return None, carry

    return uq.Solver(Constant(), Nothing(), budget=3)


@pytest.mark.parametrize(
    ("x", "v", "z_box"),
    [([2, 2], [0], [0, 0]), ([3, 1], [-1], [0, 1])],
    ids=["beyond a bound", "a multiplier of the wrong sign"],
)
def test_a_stationary_point_that_is_not_admissible_does_not_pass(x, v, z_box):
    point = uq.methods.Point(*(jnp.array(part, float) for part in (x, v, z_box)))
    solver = solver_that_gives(lambda problem: problem.scaling.apply(point))
    assert uq.unroll(QP, solver, steps=1).status == uq.Status.MAX_ITER
    solution = uq.solve(QP, solver)
    assert (solution.status, solution.used_fallback) == (uq.Status.SOLVED, True)
    assert_allclose(solution.x, [2, 1], atol=1e-6)


def test_a_state_without_a_point_is_explained():
    with pytest.raises(TypeError, match=r"is a tuple\. Make it a methods\.Point, or define point"):
        uq.solve(QP, solver_that_gives(lambda problem: (problem.q,)))
    with pytest.raises(ValueError, match="x, v and z_box of the shapes"):
        uq.solve(QP, solver_that_gives(lambda problem: uq.methods.Point(*[problem.q] * 3)))
