import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import oracle
from unrolled_qp.nonlinear.control.tightening import tightening_for
from unrolled_qp.nonlinear.tasks import navigation


def roll(x, u, wall):
    return x + 0.1 * jnp.array([x[1], u[0]])


def room(x, wall):
    return wall - x[0]


BRAKES = uq.SafetyFilter(roll, room, horizon=15, inputs=1, input_bounds=(-3, 3), rate=0.3)
BOUND = np.array([0.002, 0.03])
ROBUST = dataclasses.replace(BRAKES, disturbance=BOUND)


def nearest_safe_inputs(margins):
    """From [0, 1], wanting 2. The places are linear in the inputs, so the problem is a QP."""
    places = 0.01 * np.maximum(np.arange(16)[:, None] - 1 - np.arange(15), 0)
    coasting = 1 - 0.1 * np.arange(16) - margins
    G, h = places[1:] - 0.7 * places[:-1], coasting[1:] - 0.7 * coasting[:-1]
    return oracle(uq.QP(np.eye(15), np.full(15, -2.0), G, h, lb=-3, ub=3))


def effects_on_the_place(stage):
    """Of a unit disturbance of the place and of the velocity, at each earlier stage."""
    return np.column_stack([np.ones(stage), 0.1 * np.arange(stage)])


def test_a_safe_input_comes_back_as_it_is():
    result = BRAKES([0, 0], [0.25], 10.0)
    assert_array_equal(result.input, [0.25])
    assert (result.relaxed, result.search.iterations) == (False, 0)


def test_an_input_is_all_but_kept_if_later_ones_can_make_up_for_it():
    result = BRAKES([0, 1], [2.0], 1.0)
    assert_allclose(result.input, 2, atol=0.02)
    assert result.inputs.min() < -1
    assert not result.relaxed


def test_an_unsafe_input_becomes_the_nearest_safe_one():
    nearest = nearest_safe_inputs(margins=0)
    result = BRAKES([0, 1], np.full((15, 1), 2.0), 1.0)
    assert not result.relaxed
    assert nearest[0] < 0
    assert_allclose(result.inputs[:, 0], nearest, atol=1e-5)


def test_a_collision_that_cannot_be_avoided_is_reported():
    result = BRAKES([0, 3], [2.0], 1.0)
    assert (result.relaxed, result.search.status) == (True, uq.Status.RELAXED)
    assert_allclose(result.input, -3, atol=1e-6)
    assert_allclose(result.shortfall[:2, 0], [0, 0.27 - 0.3 * 0.7], atol=1e-6)


def test_a_driver_who_aims_at_the_wall_never_reaches_it():
    state, last = np.array([0.0, 0.0]), None
    for _ in range(60):
        last = BRAKES(state, [3.0], 1.0, last=last)
        state = state + 0.1 * np.array([state[1], np.asarray(last.inputs)[0, 0]])
        assert state[0] <= 1 + 1e-6
        assert not last.relaxed
    assert state[0] > 0.99


def test_a_search_that_is_cut_short_still_says_whether_it_is_safe():
    result = BRAKES([0, 1], [2.0], 1.0, max_iter=0)
    assert (result.relaxed, result.search.status) == (True, uq.Status.MAX_ITER)


def test_mistakes_get_a_clear_error():
    with pytest.raises(ValueError, match="rate is 0"):
        uq.SafetyFilter(roll, room, horizon=5, inputs=1, rate=0)
    with pytest.raises(ValueError, match=r"wanted has shape \(2,\)"):
        BRAKES([0, 0], [1, 2], 1.0)
    with pytest.raises(ValueError, match=r"wanted\[0, 0\] is nan"):
        BRAKES([0, 0], [np.nan], 1.0)
    with pytest.raises(ValueError, match="dynamics or barrier"):
        BRAKES([0, 0], [1.0], np.nan)


def test_a_bound_tightens_each_stage_by_the_worst_case():
    nearest = nearest_safe_inputs([np.sum(effects_on_the_place(t) @ BOUND) for t in range(16)])
    result = ROBUST([0, 1], np.full((15, 1), 2.0), 1.0)
    assert not result.relaxed
    assert nearest[0] < nearest_safe_inputs(margins=0)[0] - 0.1
    assert_allclose(result.inputs[:, 0], nearest, atol=1e-5)


@pytest.mark.slow
def test_a_traced_covariance_tightens_each_stage_by_its_deviations():
    @jax.jit
    def filtered(W, deviations):
        keep_safe = dataclasses.replace(BRAKES, covariance=W, deviations=deviations)
        return keep_safe([0, 1], np.full((15, 1), 2.0), 1.0)

    W = np.array([[1e-4, -1e-4], [-1e-4, 9e-4]])
    variances = [np.trace(e @ W @ e.T) for e in map(effects_on_the_place, range(16))]
    result = filtered(W, 2.0)
    assert not result.relaxed
    assert_allclose(result.inputs[:, 0], nearest_safe_inputs(2 * np.sqrt(variances)), atol=1e-5)
    for invalid in (filtered(W, -2.0), filtered(-W, 2.0), filtered(np.triu(W), 2.0)):
        assert (invalid.relaxed, invalid.search.status) == (True, uq.Status.INVALID)


def test_the_worst_disturbance_pushes_only_an_untightened_filter_through_the_wall():
    def farthest(keep_safe):
        state, last, places = np.zeros(2), None, []
        for _ in range(60):
            last = keep_safe(state, [3.0], 1.0, last=last)
            state = state + 0.1 * np.array([state[1], np.asarray(last.inputs)[0, 0]]) + BOUND
            places.append(state[0])
        return max(places)

    assert 0.99 < farthest(ROBUST) <= 1 + 1e-6 < 1.01 < farthest(BRAKES)


def test_the_shortfall_is_that_of_the_tightened_constraint():
    at_the_wall = [1, 0], [0.0], 1.0
    assert not BRAKES(*at_the_wall).relaxed
    result = ROBUST(*at_the_wall)
    assert result.relaxed
    assert_allclose(result.shortfall[0], BOUND[0], atol=1e-9)


def margins_after(tightening, matrices, normal):
    """Of the barrier normal @ x, under dynamics whose matrix at each stage is its input."""
    tube = tightening.tube(lambda x, A: A @ x, np.zeros((len(matrices) + 1, 2)), matrices)
    return -tightening.barrier(lambda x: normal[None] @ x, np.zeros(2), tube[-1])


@pytest.mark.parametrize("size", [0.3, [0.3, 0.0]])
def test_the_margins_are_those_of_all_extreme_disturbances_under_changing_dynamics(size):
    matrices, normal = np.random.default_rng(0).normal(size=(4, 2, 2)), np.array([1.0, -2.0])
    signs = np.reshape(list(itertools.product((-1, 1), repeat=8)), (-1, 4, 2))
    errors = np.zeros((len(signs), 2))
    for stage, A in enumerate(matrices):
        errors = errors @ A.T + signs[:, stage] * size
    bounded, random = tightening_for(size, None, None), tightening_for(None, np.square(size), None)
    assert_allclose(margins_after(bounded, matrices, normal), np.max(errors @ normal))
    assert_allclose(margins_after(random, matrices, normal), 3 * np.std(errors @ normal))


@pytest.mark.slow
def test_a_vehicle_that_was_pushed_too_near_retreats_instead_of_dashing_on():
    def chosen(**knowledge):
        return uq.SafetyFilter(
            navigation.move,
            lambda x: x[:2] @ x[:2] - 1,
            horizon=3,
            inputs=2,
            input_bounds=([-10, -5], [10, 5]),
            rate=1,
            **knowledge,
        )([-0.2, 0.85, 0], np.tile([10.0, 0], (3, 1)))

    assert chosen().relaxed
    result = chosen(covariance=1e-4)
    assert not result.relaxed
    assert result.input[0] < 0
    assert np.linalg.norm(navigation.move(np.array([-0.2, 0.85, 0]), result.input)[:2]) > 1.029


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"disturbance": 1, "covariance": 1}, "only one"),
        ({"disturbance": 1, "deviations": 2}, "deviations is given without covariance"),
        ({"disturbance": [1, -1]}, r"disturbance\[1\] is -1"),
        ({"disturbance": np.inf}, "disturbance is inf"),
        ({"disturbance": np.eye(2)}, "Give a number or a vector"),
        ({"disturbance": [1, 1, 1]}, r"disturbance has shape \(3,\), but \(2,\)"),
        ({"covariance": -1}, "covariance is -1"),
        ({"covariance": np.ones((2, 3))}, "square matrix"),
        ({"covariance": np.eye(3)}, r"covariance has shape \(3, 3\), but \(2, 2\)"),
        ({"covariance": [[1, 0], [0, np.nan]]}, r"covariance\[1, 1\] is nan"),
        ({"covariance": [[1, 0], [0.5, 1]]}, "not symmetric"),
        ({"covariance": [[1, 2e-6], [2e-6, 1e-12]]}, "negative eigenvalue"),
        ({"covariance": 1, "deviations": -1}, "deviations is -1"),
    ],
)
def test_a_wrong_disturbance_gets_a_clear_error(given, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(BRAKES, **given)([0, 0], [1.0], 1.0)


def test_with_no_time_the_filter_returns_its_safest_candidate():
    keep_safe = uq.SafetyFilter(lambda x, u: x + u, lambda x: 1 - x[0], horizon=5, inputs=1)
    result = keep_safe([0.0], [0.5], time_limit=0)
    assert (result.search.status, result.input, result.relaxed) == (uq.Status.TIME_LIMIT, 0, False)
    assert_allclose(keep_safe([0.0], [0.5], time_limit=10).input, 0.1, atol=1e-6)
