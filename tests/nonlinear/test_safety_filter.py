import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import oracle


def roll(x, u, wall):
    return x + 0.1 * jnp.array([x[1], u[0]])


def room(x, wall):
    return wall - x[0]


BRAKES = uq.SafetyFilter(roll, room, horizon=15, inputs=1, input_bounds=(-3, 3), rate=0.3)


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
    # The place after k steps is linear in the inputs, so the filter's problem is a QP.
    places = 0.01 * np.maximum(np.arange(16)[:, None] - 1 - np.arange(15), 0)
    coasting = 1 - 0.1 * np.arange(16)
    G, h = places[1:] - 0.7 * places[:-1], coasting[1:] - 0.7 * coasting[:-1]
    nearest = oracle(uq.QP(np.eye(15), np.full(15, -2.0), G, h, lb=-3, ub=3))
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
