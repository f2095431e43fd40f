"""The safety filter's task: a planner steers the vehicle past an obstacle, under disturbances.

The planner is MPPI, with the barrier in its cost as in Yin et al., "Shield Model Predictive Path
Integral".
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray

from unrolled_qp.nonlinear.control.safety import SafetyFilter
from unrolled_qp.nonlinear.control.trajectory import shift_one_stage
from unrolled_qp.nonlinear.tasks import vehicle
from unrolled_qp.nonlinear.tasks.common import batch_of
from unrolled_qp.nonlinear.tasks.vehicle import LARGEST_INPUT, Course

__all__ = ["Drive", "draw", "drive"]

HORIZON, INTERVAL, MOST_STEPS, GOAL_RADIUS = 50, 0.05, 120, 0.1
DISTURBANCE = np.array([0.05, 0.05, 0.01])  # standard deviations
_INPUT_WEIGHT = 0.01

move = functools.partial(vehicle.move, interval=INTERVAL)

# (state, planned inputs, its last result, key) -> (input to apply, result)
Safeguard = Callable[[Array, Array, Any, PRNGKeyArray], tuple[Array, Any]]


class Barrier(NamedTuple):
    """|position - centre|^2 - (radius + margin)^2 for each obstacle."""

    rate: Any
    margin: Any

    def values(self, state: Array, course: Course) -> Float[Array, " obstacles"]:
        return vehicle.clearance(state, course._replace(radii=course.radii + self.margin))


# What the benchmark's tuning finds. Tightening would lose too many goals, but knowing of the
# disturbance also gives the filter its second start.
FILTER_BARRIER, FILTER_HORIZON, FILTER_DEVIATIONS = Barrier(rate=1.0, margin=0.15), 10, 0.0


class Planner(NamedTuple):
    """The defaults are those with which Shield-MPPI does best."""

    barrier: Barrier = Barrier(rate=0.6, margin=0.1)
    spread: Any = 0.15  # of the sampled inputs, as a share of their bounds
    temperature: Any = 0.3
    barrier_weight: Any = 100.0
    samples: int = 1000

    def __call__(self, state: Array, inputs: Array, course: Course, noise: Array) -> Array:
        """One MPPI update: the mean of perturbed inputs, weighted by exp(-cost / temperature)."""
        bound = LARGEST_INPUT.astype(noise.dtype)[None, :, None]
        own = jax.tree.map(lambda a: jnp.asarray(a, noise.dtype), (self, state, inputs, course))
        planner, start, mean, course = own
        sampled = jnp.clip(mean[..., None] + planner.spread * bound * noise, -bound, bound)

        def step(carry: tuple[Array, Array], u: Array) -> tuple[tuple[Array, Array], None]:
            x, cost = carry
            following = move(x, u)
            now, then = (planner.barrier.values(y, course) for y in (x, following))
            shortfall = jnp.maximum((1 - planner.barrier.rate) * now - then, 0).sum()
            cost += jnp.sum((following - course.goal)[:2] ** 2) + _INPUT_WEIGHT * jnp.sum(u**2)
            return (following, cost + planner.barrier_weight * shortfall), None

        def cost_of(inputs: Array) -> Array:
            return lax.scan(step, (start, jnp.zeros((), noise.dtype)), inputs)[0][1]

        costs = jax.vmap(cost_of, in_axes=2)(sampled)
        return (sampled @ jax.nn.softmax(-costs / planner.temperature)).astype(state.dtype)


class Drive(NamedTuple):
    """One run in closed loop. After the arrival, the state stays and the results are zeros.

    Attributes:
        states: The start, and the state after each step.
        steps: The number of steps until the arrival, or the maximum if there is none.
        arrived: Whether the last state is at the goal.
        collisions: How many states lie within the obstacle.
        results: The safety filter's `Filtered` result at each step.
    """

    states: Float[Array, "*batch time 3"]
    steps: Int32[Array, " *batch"]
    arrived: Bool[Array, " *batch"]
    collisions: Int32[Array, " *batch"]
    results: Any


def draw(count: int, seed: int = 0) -> Course:
    """A batch of courses, each with one round obstacle between its start and its goal."""
    return batch_of(lambda rng: vehicle.draw_course(rng, 1, lambda v: abs(v).max()), count, seed)


def drive(course: Course, key: PRNGKeyArray, **options: Any) -> Drive:
    """Drives one course with the safety filter, whose call takes the `options`."""
    safeguard = filtering(course, FILTER_BARRIER, FILTER_HORIZON, FILTER_DEVIATIONS, **options)
    return drive_with(course, key, Planner(), safeguard)


def filtering(
    course: Course, barrier: Barrier, horizon: int, deviations: Any, **options: Any
) -> Safeguard:
    keep_safe = SafetyFilter(
        lambda x, u, course: move(x, u),
        barrier.values,
        horizon=horizon,
        inputs=2,
        input_bounds=(-LARGEST_INPUT, LARGEST_INPUT),
        rate=barrier.rate,
        covariance=DISTURBANCE**2,
        deviations=deviations,
    )
    options = {"eps_abs": 1e-3, "max_iter": 5} | options

    def safeguard(state: Array, wanted: Array, last: Any, key: PRNGKeyArray) -> tuple[Array, Any]:
        result = keep_safe(state, wanted[:horizon], course, last=last, key=key, **options)
        return result.input, result

    return safeguard


def drive_with(course: Course, key: PRNGKeyArray, planner: Planner, safeguard: Safeguard) -> Drive:
    """The key fixes the disturbances and the planner's samples, whatever the safeguard does."""
    of_noise, of_steps = jax.random.split(key)
    # Drawing samples would take most of the time, so the steps read one table at different places.
    table = jax.random.normal(of_noise, (2 * HORIZON, 2, planner.samples), jnp.float32)

    def has_arrived(state: Array) -> Bool[Array, ""]:
        return jnp.linalg.norm(state[:2] - course.goal[:2]) <= GOAL_RADIUS

    def act(state: Array, plan: Array, last: Any, key: PRNGKeyArray) -> tuple[Array, Array, Any]:
        of_place, of_safeguard, of_disturbance = jax.random.split(key, 3)
        noise = lax.dynamic_slice_in_dim(
            table, jax.random.randint(of_place, (), 0, HORIZON), HORIZON
        )
        plan = planner(state, shift_one_stage(plan), course, noise)
        input, result = safeguard(state, plan, last, of_safeguard)
        disturbance = DISTURBANCE * jax.random.normal(of_disturbance, (3,), jnp.float32)
        return move(state, input) + disturbance.astype(state.dtype), plan, result

    at_rest = jnp.zeros((HORIZON, 2), course.start.dtype)
    shapes = jax.eval_shape(safeguard, course.start, at_rest, None, key)[1]
    blank = jax.tree.map(jnp.zeros_like, shapes)

    def step(carry: tuple[Array, Array, Any], key: PRNGKeyArray) -> Any:
        is_over = has_arrived(carry[0])
        carry = lax.cond(is_over, lambda: (*carry[:2], blank), lambda: act(*carry, key))
        return carry, (carry[0], carry[2], ~is_over)

    keys = jax.random.split(of_steps, MOST_STEPS)
    _, (states, results, is_real) = lax.scan(step, (course.start, at_rest, blank), keys)
    is_inside = (jax.vmap(vehicle.clearance, (0, None))(states, course) < 0).any(axis=1)
    counts = is_real.sum(), has_arrived(states[-1]), (is_inside & is_real).sum()
    return Drive(jnp.vstack([course.start, states]), *counts, results)
