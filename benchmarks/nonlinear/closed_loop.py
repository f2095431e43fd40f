"""Drives with each safeguard, and the search for its best settings."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.nonlinear.shield_mppi import shielding
from unrolled_qp.nonlinear.tasks import navigation
from unrolled_qp.nonlinear.tasks.navigation import DISTURBANCE, Barrier, Planner

TUNING_SEED, TUNING_COUNT, CLOSE_CALLS = 21, 2000, 700
COLLISION_WEIGHT = 3  # in missed goals
DAMPING = 1e-6  # of Shield-MPPI's Gauss-Newton steps


class Settings(NamedTuple):
    horizon: int
    rate: Any
    margin: Any
    deviations: Any


GRID = [
    Settings(10, rate, margin, deviations)
    for rate in (0.3, 0.6, 1.0)
    for margin, deviations in ((0.15, 0.0), (0.15, 0.5), (0.1, 0.5), (0.1, 1.0))
]


class Step(NamedTuple):
    risk: Any  # the chance that the disturbance puts the next state in the obstacle
    relaxed: Any


def safeguard(kind, course, settings, solver):
    given = course, Barrier(settings.rate, settings.margin), settings.horizon, settings.deviations
    if kind == "filter":
        return navigation.filtering(*given, solver=solver)
    if kind == "shield":
        return shielding(*given, DAMPING)
    return lambda state, wanted, last, key: (wanted[0], None)


def scenarios(count, seed):
    return navigation.draw(count, seed), jax.random.split(jax.random.key(seed), count)


def risk_at(state, course):
    """Takes the obstacle for the half-plane behind its tangent, which overstates the risk."""
    gap = jnp.linalg.norm(state[:2] - course.centres[0]) - course.radii[0]
    return jax.scipy.stats.norm.cdf(-gap / DISTURBANCE[0])


@functools.partial(jax.jit, static_argnames=("kind", "horizon", "samples", "solver"))
def _drives(kind, horizon, samples, solver, settings, given):
    def drive(scenario):
        course, key = scenario
        guard = safeguard(kind, course, settings._replace(horizon=horizon), solver)

        def watched(state, wanted, last, key):
            input, result = guard(state, wanted, last and last[0], key)
            risk = risk_at(navigation.move(state, input), course)
            return input, (result, Step(risk, jnp.asarray(kind == "filter" and result.relaxed)))

        drive = navigation.drive_with(course, key, Planner(samples=samples), watched)
        return drive._replace(results=jax.tree.map(jnp.sum, drive.results[1]))

    return jax.lax.map(drive, given)


def drives(kind, settings, given, samples, solver=None):
    """Their `results` are the sums of each drive's `Step`s."""
    found = _drives(kind, settings.horizon, samples, solver, settings, given)
    return jax.tree.map(np.asarray, found)


def close_calls(samples):
    """The tuning scenarios in which the planner alone comes nearest to a collision."""
    given = scenarios(TUNING_COUNT, TUNING_SEED)
    risks = drives("none", GRID[0], given, samples).results.risk
    return jax.tree.map(lambda array: array[np.argsort(-risks)[:CLOSE_CALLS]], given)


def tuned(kind, given, samples, solver):
    """Collisions are too rare to tell settings apart, so the score counts the expected ones."""

    def score(settings):
        drive = drives(kind, settings, given, samples, solver)
        risk, missed = drive.results.risk.sum(), np.sum(~drive.arrived)
        counts = f"{np.sum(drive.collisions > 0)} collide, {risk:.2f} expected, {missed} miss"
        print(f"{kind}, {settings}: {counts}", flush=True)
        return COLLISION_WEIGHT * risk + missed

    return min(GRID, key=score)
