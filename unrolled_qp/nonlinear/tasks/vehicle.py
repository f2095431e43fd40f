"""A Dubins vehicle, with the state (x, y, heading) and the input (speed, turning rate)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from unrolled_qp.nonlinear.control.optimal_control import OptimalControl
from unrolled_qp.nonlinear.control.trajectory import Trajectory, simulate
from unrolled_qp.nonlinear.tasks.common import GOAL_RADIUS, batch_of

__all__ = ["Course", "draw", "solve", "succeeds"]

HORIZON, INTERVAL = 50, 0.033
LARGEST_STATE, LARGEST_INPUT = np.array([5, 5, np.pi]), np.array([10.0, 5.0])
STATE_WEIGHTS, INPUT_WEIGHT, TERMINAL_FACTOR = np.array([1, 1, 0.1]), 0.1, 100
_OBSTACLES = 5
_COLLISION_TOLERANCE = 1e-3  # how deep into an obstacle a successful path may go


class Course(NamedTuple):
    """The states to drive between, and the round obstacles on the way."""

    start: Float[Array, "*batch 3"]
    goal: Float[Array, "*batch 3"]
    centres: Float[Array, "*batch obstacles 2"]
    radii: Float[Array, "*batch obstacles"]


def draw(count: int, seed: int = 0) -> Course:
    """A batch of courses, each with five round obstacles between its start and its goal."""
    return batch_of(lambda rng: draw_course(rng, _OBSTACLES, np.linalg.norm), count, seed)


def solve(course: Course, **options: Any) -> Trajectory:
    """Plans one course. The options are those of `OptimalControl.solve`."""
    options.setdefault("warm_start", first_guess(course))
    return CONTROL.solve(course.start, course, **options)


def succeeds(course: Course, inputs: Float[Array, "horizon 2"]) -> Bool[Array, ""]:
    """Whether the inputs are within their bounds, and drive past the obstacles to the goal."""
    places = simulate(move, course.start, inputs)[:, :2]
    gaps = jnp.linalg.norm(places[:, None] - course.centres[None], axis=-1) - course.radii[None]
    is_there = jnp.linalg.norm(places[-1] - course.goal[:2]) <= GOAL_RADIUS
    return (
        is_there
        & (gaps >= -_COLLISION_TOLERANCE).all()
        & (jnp.abs(inputs) <= LARGEST_INPUT[None]).all()
    )


def first_guess(course: Course) -> tuple[Array, Array]:
    """The straight line, through any obstacles."""
    return jnp.linspace(course.start, course.goal, HORIZON + 1), jnp.zeros(2)


def draw_course(rng: np.random.Generator, obstacles: int, length_of: Any) -> Course:
    """An obstacle that covers the start or the goal is drawn again."""
    ends: Any = rng.uniform(-LARGEST_STATE, LARGEST_STATE, (2, 3))
    places = ends[:, :2]
    found: list[Any] = []
    while len(found) < obstacles:
        centre = rng.uniform(places.min(axis=0), places.max(axis=0))
        radius = rng.uniform(0.01, 0.2) * length_of(places[1] - places[0])
        if np.linalg.norm(places - centre, axis=1).min() > radius:
            found.append([*centre, radius])
    circles: Any = np.array(found)
    return Course(ends[0], ends[1], circles[:, :2], circles[:, 2])


def move(state: Array, input: Array, interval: float = INTERVAL) -> Array:
    heading, (speed, turning) = state[2], input
    velocity = jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), turning])
    return state + interval * velocity


def clearance(state: Array, course: Course) -> Float[Array, " obstacles"]:
    """Positive outside each obstacle."""
    return jnp.sum((state[None, :2] - course.centres) ** 2, axis=1) - course.radii**2


def state_cost(state: Array, course: Course) -> Float[Array, ""]:
    return jnp.sum(STATE_WEIGHTS * (state - course.goal) ** 2)


CONTROL = OptimalControl(
    lambda x, u, course: move(x, u),
    lambda x, u, course: state_cost(x, course) + INPUT_WEIGHT * u @ u,
    horizon=HORIZON,
    inputs=2,
    terminal_cost=lambda x, course: TERMINAL_FACTOR * state_cost(x, course),
    state_constraints=lambda x, course: -clearance(x, course),
    input_bounds=(-LARGEST_INPUT, LARGEST_INPUT),
)
