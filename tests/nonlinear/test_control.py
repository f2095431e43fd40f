import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.extend.core import subjaxprs
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import member
from unrolled_qp import Status

T = 8
AIMS = np.linspace(0.5, 1.5, T + 1)


def swing(x, u, *_):
    return x + 0.3 * jnp.array([x[1], u[0] - jnp.sin(x[0])])


PENDULUM = uq.OptimalControl(
    swing,
    lambda x, u, weight, aim: (x[0] - aim) ** 2 + weight * u[0] ** 2,
    horizon=T,
    inputs=1,
    terminal_cost=lambda x, weight, aim: (x[0] - aim) ** 2,
    constraints=lambda x, u, *_: u[0] * x[1] - 0.45,
    state_constraints=lambda x, *_: x[1] ** 2 - 0.36,
    terminal_constraints=lambda x, *_: x[0] - 1.05,
    terminal_equalities=lambda x, *_: x[1] - 0.1,
    input_bounds=(-1, np.linspace(1.2, 2, T)[:, None]),
    state_bounds=([-1, -np.inf], None),
)


def by_single_shooting(state):
    """SciPy's inputs and cost."""

    def states(u):
        path = [np.array(state, float)]
        for force in u:
            path.append(path[-1] + 0.3 * np.array([path[-1][1], force - np.sin(path[-1][0])]))
        return np.array(path)

    def room(u):
        angle, speed = states(u).T
        return np.r_[0.45 - u * speed[:-1], 0.36 - speed[1:] ** 2, 1.05 - angle[-1], angle[1:] + 1]

    result = scipy.optimize.minimize(
        lambda u: np.sum((states(u)[:, 0] - AIMS) ** 2) + 0.01 * u @ u,
        np.zeros(T),
        bounds=[(-1, upper) for upper in np.linspace(1.2, 2, T)],
        constraints=[
            {"type": "ineq", "fun": room},
            {"type": "eq", "fun": lambda u: states(u)[-1, 1] - 0.1},
        ],
        tol=1e-13,
    )
    assert result.success
    return result.x, result.fun


def test_every_kind_of_constraint_gives_scipys_solution():
    # The second starts too fast, which nothing can change. The third cannot slow down in time.
    starts = np.array([[0, 0], [0.2, -0.7], [0, -2], [np.nan, 0]])
    found = jax.jit(jax.vmap(lambda state: PENDULUM.solve(state, 0.01, AIMS)))(starts)
    assert_array_equal(found.status, [*[Status.SOLVED] * 2, Status.INFEASIBLE, Status.INVALID])
    for index in (0, 1):
        inputs, cost = by_single_shooting(starts[index])
        assert_allclose(found.inputs[index, :, 0], inputs, atol=1e-4)
        assert_allclose(found.objective[index], cost, rtol=1e-6)
        assert_array_equal(found.states[index, 0], starts[index])
    assert np.isfinite(found.inputs).all()


def regulator(horizon, **changes):
    options = {"horizon": horizon, "inputs": 1, "input_bounds": (-2, 2)} | changes
    return uq.OptimalControl(swing, lambda x, u: x @ x + 0.1 * u @ u, **options)


def test_receding_steps_reuse_one_program_and_need_few_iterations(compilations):
    control, state = regulator(30), np.array([2.5, 0.0])
    cold = jax.jit(lambda: control.step(state, None).iterations)()
    plan = control.solve(state)
    again = control.solve(state, warm_start=blank(control, state))
    assert_array_equal(again.inputs, plan.inputs)
    counts = []
    compilations.clear()
    for index in range(20):
        state = np.asarray(plan.states)[1]
        plan = control.step(state, plan, max_iter=5 + index)
        counts.append(int(plan.iterations))
        assert int(plan.status) == Status.SOLVED
    assert not compilations
    assert max(counts) <= 2 < cold
    assert np.abs(state).max() < 0.05


def blank(control, state):
    """The result of a solve that failed on bad data."""
    kinds = jax.eval_shape(control.solve, state)
    return jax.tree.map(lambda kind: jnp.full(kind.shape, Status.INVALID, kind.dtype), kinds)


def test_a_penalty_relaxes_constraints_but_never_the_dynamics():
    control = regulator(10, state_constraints=lambda x: x[1] ** 2 - 0.01, penalty=100)
    found = control.solve(np.float32([0, 2]))
    assert (found.status, found.states.dtype) == (Status.RELAXED, np.float32)
    assert_allclose(jax.vmap(swing)(found.states[:-1], found.inputs), found.states[1:], atol=1e-4)
    assert found.inputs[0] == -2
    assert_allclose(found.violation, np.maximum(found.states[1:, 1] ** 2 - 0.01, 0).sum(), 1e-3)


def test_no_array_grows_faster_than_the_horizon():
    def largest(program):
        sizes = [getattr(v.aval, "size", 0) for equation in program.eqns for v in equation.outvars]
        return max([0, *sizes, *map(largest, subjaxprs(program))])

    def size(horizon):
        gradient = jax.grad(lambda state: regulator(horizon).solve(state).inputs.sum())
        return largest(jax.make_jaxpr(gradient)(np.ones(2)).jaxpr)

    assert 5 * size(100) < size(1000) <= 10.5 * size(100)


@pytest.mark.parametrize(
    ("changes", "given", "message"),
    [
        ({"horizon": 0}, {}, "horizon is 0"),
        ({"input_bounds": 3}, {}, "input_bounds is 3. Give a pair"),
        ({"input_bounds": ([0, 0], 1)}, {}, r"input_bounds\[0\] has shape \(2,\)"),
        ({"state_bounds": (1, [2, 0])}, {}, r"state_bounds\[0\]\[0, 1\] is 1 and"),
        ({"dynamics": lambda x, u: x[:1]}, {}, r"dynamics returned shape \(1,\)"),
        ({"terminal_cost": lambda x: x}, {}, "terminal_cost returned shape"),
        ({"constraints": lambda x, u: u, "penalty": [1, 2]}, {}, "penalty has shape"),
        ({"cost": None}, {}, "cost is a NoneType"),
        ({}, {"real_time": "yes"}, "real_time is 'yes'"),
        ({}, {"time_limit": -1}, "time_limit is -1"),
        ({}, {"schedule": np.ones(3)}, "first axis of 4"),
        ({}, {"warm_start": (np.ones((3, 2)), 0)}, r"states has shape \(3, 2\), but \(4, 2\)"),
        ({}, {"warm_start": np.ones(3)}, r"a tuple \(states, inputs\)"),
        ({}, {"state": [0, np.inf]}, r"state\[1\] is inf"),
        ({"terminal_cost": lambda x: jnp.log(-x[0])}, {}, "terminal_cost is not finite at stage 3"),
    ],
)
def test_mistakes_get_a_clear_error(changes, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dataclasses.replace(regulator(3), **changes).solve(**{"state": [1, 0]} | given)


def test_the_recorded_subproblems_are_those_that_each_run_solved():
    control = regulator(6, state_constraints=lambda x: 1 - x[0] ** 2 + x[1])

    def collect(starts):
        return jax.vmap(lambda x: control.solve(x, max_iter=8, eps_abs=1e-3, record=True))(starts)

    found = jax.jit(collect)(np.random.default_rng(0).uniform(-2, 2, (60, 2)))
    met = found.subproblems()
    assert_array_equal(np.bincount(met.run, minlength=60), found.iterations)
    assert_array_equal(met.one_per_run(seed=1).run, np.flatnonzero(found.iterations))
    given = {"penalty": met.penalty, "warm_start": met.warm_start}
    again = uq.solve_batch(met.problems, **given, eps_abs=1e-4, eps_rel=1e-10)
    assert_array_equal(np.bincount(met.run, again.iterations, 60), found.qp_iterations)
    assert 0.1 < np.mean(again.status == Status.RELAXED) < 0.9
    with pytest.raises(ValueError, match="record=True"):
        dataclasses.replace(member(found, 0), _record=None).subproblems()


def test_real_time_iterations_control_nearly_as_well_as_converged_steps():
    def cost_of_loop(**options):
        state, cost = np.array([2.5, 0.0]), 0
        plan = control.solve(state)
        for _ in range(30):
            applied = np.asarray(plan.inputs)[0]
            cost += state @ state + 0.1 * applied @ applied
            state = np.asarray(swing(state, applied + 0.2))
            plan = control.step(state, plan, **options)
        return cost, plan

    control = regulator(20)
    (best, _), (cost, last) = cost_of_loop(), cost_of_loop(real_time=True)
    assert (last.status, last.iterations) == (Status.MAX_ITER, 1)
    assert_allclose(cost, best, rtol=1e-3)
    assert_allclose(last.objective, np.sum(last.states[:-1] ** 2) + 0.1 * np.sum(last.inputs**2))


def test_a_real_time_step_stops_short_of_where_a_function_is_not_finite():
    control = uq.OptimalControl(swing, lambda x, u: u[0] - jnp.log(u[0]), horizon=2, inputs=1)
    found = control.solve([0.0, 0.0], warm_start=(0, 3), real_time=True)
    assert ((found.inputs > 0) & (found.inputs < 3)).all()
    assert np.isfinite(found.objective)
