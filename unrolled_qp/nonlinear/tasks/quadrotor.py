"""A quadrotor of unit mass and inertia.

Its state is the position and velocity in the world, roll, pitch and yaw, and the body's turning
rates. Its input is the thrust and three torques.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from unrolled_qp.nonlinear.control.optimal_control import OptimalControl
from unrolled_qp.nonlinear.control.trajectory import Trajectory, simulate
from unrolled_qp.nonlinear.tasks.common import GOAL_RADIUS, batch_of

__all__ = ["Flight", "draw", "solve", "succeeds"]

HORIZON, INTERVAL, GRAVITY = 50, 0.05, 9.81
LARGEST_STATE = np.array([5, 5, 5, 1, 1, 1, np.pi, np.pi / 2, np.pi, 1, 1, 1])
INPUT_BOUNDS = np.array([0.0, -10, -10, -10]), np.array([20.0, 10, 10, 10])
STATE_WEIGHTS, INPUT_WEIGHT, TERMINAL_FACTOR = np.repeat([1, 0.1, 1, 0.1], 3), 0.01, 1000


class Flight(NamedTuple):
    """The states to fly between."""

    start: Float[Array, "*batch 12"]
    goal: Float[Array, "*batch 12"]


def draw(count: int, seed: int = 0) -> Flight:
    """A batch of flights between random states, upside-down ones included."""
    return batch_of(
        lambda rng: Flight(*rng.uniform(-LARGEST_STATE, LARGEST_STATE, (2, 12))), count, seed
    )


def solve(flight: Flight, **options: Any) -> Trajectory:
    """Plans one flight. The options are those of `OptimalControl.solve`."""
    options.setdefault("warm_start", first_guess(flight))
    return CONTROL.solve(flight.start, flight, **options)


def succeeds(flight: Flight, inputs: Float[Array, "horizon 4"]) -> Bool[Array, ""]:
    """Whether the inputs are within their bounds, and fly to the goal's position."""
    end = simulate(move, flight.start, inputs)[-1]
    is_allowed = (INPUT_BOUNDS[0][None] <= inputs) & (inputs <= INPUT_BOUNDS[1][None])
    return is_allowed.all() & (jnp.linalg.norm(end[:3] - flight.goal[:3]) <= GOAL_RADIUS)


def first_guess(flight: Flight) -> tuple[Array, Array]:
    """Hovering at places along the straight line, level but for the last state."""
    line = jnp.linspace(flight.start, flight.goal, HORIZON + 1)
    hovering = line.at[:, 3:6].set(0).at[:, 9:].set(0)
    return hovering.at[:-1, 6:8].set(0), jnp.array([GRAVITY, 0, 0, 0])


def move(state: Array, input: Array) -> Array:
    velocity, angles, (p, q, r) = state[3:6], state[6:9], state[9:]
    (sin_roll, sin_pitch, sin_yaw), (cos_roll, cos_pitch, cos_yaw) = (
        jnp.sin(angles),
        jnp.cos(angles),
    )
    thrust, torques = input[0], input[1:]
    about_vertical = (q * sin_roll + r * cos_roll) / cos_pitch
    acceleration = [
        thrust * (cos_roll * sin_pitch * cos_yaw + sin_roll * sin_yaw),
        thrust * (cos_roll * sin_pitch * sin_yaw - sin_roll * cos_yaw),
        thrust * cos_roll * cos_pitch - GRAVITY,
    ]
    turning = [p + about_vertical * sin_pitch, q * cos_roll - r * sin_roll, about_vertical]
    return state + INTERVAL * jnp.hstack([velocity, *acceleration, *turning, torques])


def _state_cost(state: Array, flight: Flight) -> Float[Array, ""]:
    return jnp.sum(STATE_WEIGHTS * (state - flight.goal) ** 2)


CONTROL = OptimalControl(
    lambda x, u, flight: move(x, u),
    lambda x, u, flight: _state_cost(x, flight) + INPUT_WEIGHT * u @ u,
    horizon=HORIZON,
    inputs=4,
    terminal_cost=lambda x, flight: TERMINAL_FACTOR * _state_cost(x, flight),
    input_bounds=INPUT_BOUNDS,
)
