"""Drives with each safeguard, and the search for its best settings."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.nonlinear.shield_mppi import shielding
from unrolled_qp.nonlinear.tasks import navigation
from unrolled_qp.nonlinear.tasks.navigation import Barrier, Planner

TUNING_SEED = 21
COLLISION_WEIGHT = 3  # in missed goals


class Settings(NamedTuple):
    """The defaults are where the search starts."""

    rate: Any = 0.6
    margin: Any = 0.15
    horizon: int = 10
    damping: Any = 1e-4  # of Shield-MPPI's Gauss-Newton steps
    planner_rate: Any = 0.6
    planner_margin: Any = 0.1
    barrier_weight: Any = 100.0
    spread: Any = 0.15
    temperature: Any = 1.0

    def planner(self, samples):
        barrier = Barrier(self.planner_rate, self.planner_margin)
        return Planner(barrier, self.spread, self.temperature, self.barrier_weight, samples)


OF_FILTER = {
    "margin": (0.05, 0.1, 0.15, 0.2, 0.25),
    "rate": (0.03, 0.1, 0.3, 0.6, 1.0),
    "horizon": (5, 10, 25),
}
OF_SHIELD = OF_FILTER | {"damping": (1e-6, 1e-4, 1e-2)}
OF_PLANNER = {
    "barrier_weight": (0.0, 10.0, 100.0, 1000.0),
    "planner_margin": (0.0, 0.1, 0.2),
    "planner_rate": (0.1, 0.3, 0.6, 1.0),
    "spread": (0.1, 0.15, 0.25),
    "temperature": (0.3, 1.0, 3.0),
}


def safeguard(kind, course, settings, solver):
    barrier = Barrier(settings.rate, settings.margin)
    if kind == "filter":
        return navigation.filtering(course, barrier, settings.horizon, solver=solver)
    if kind == "shield":
        return shielding(course, barrier, settings.horizon, settings.damping)
    return lambda state, wanted, last, key: (wanted[0], None)


def scenarios(count, seed):
    return navigation.draw(count, seed), jax.random.split(jax.random.key(seed), count)


@functools.partial(jax.jit, static_argnames=("kind", "horizon", "samples", "solver"))
def _drives(kind, horizon, samples, solver, settings, given):
    settings = settings._replace(horizon=horizon)

    def drive(scenario):
        guard = safeguard(kind, scenario[0], settings, solver)
        drive = navigation.drive_with(*scenario, settings.planner(samples), guard)
        return drive._replace(results=drive.results.relaxed.sum() if kind == "filter" else 0)

    return jax.lax.map(drive, given)


def drives(kind, settings, given, samples, solver=None):
    """Their `results` count the steps on which the filter relaxed a constraint."""
    found = _drives(kind, settings.horizon, samples, solver, settings, given)
    return jax.tree.map(np.asarray, found)


def tuned(kind, start, grid, count, samples):
    """Tries each setting's values in turn. Ties go to a wider margin, then to shorter drives."""
    given = scenarios(count, TUNING_SEED)

    @functools.cache
    def score(settings):
        drive = drives(kind, settings, given, samples)
        collided, missed = np.sum(drive.collisions > 0), np.sum(~drive.arrived)
        print(f"{kind} {tuple(settings)}: {collided} collide, {missed} miss the goal", flush=True)
        return COLLISION_WEIGHT * collided + missed, -settings.margin, drive.steps.sum()

    best, last = start, None
    while best != last:
        last = best
        for name, values in grid.items():
            best = min((best._replace(**{name: value}) for value in values), key=score)
    return best
