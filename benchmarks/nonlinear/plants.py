"""Two plants for closed loops. `xp` is `jax.numpy`, NumPy or CasADi, and vectors are lists."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Plant(NamedTuple):
    rates: Callable  # (xp, x, u)
    interval: float
    horizon: int
    start: np.ndarray
    reference: Callable  # of the times, with a row for each
    state_weights: np.ndarray
    input_weights: np.ndarray
    terminal_factor: float
    largest_input: np.ndarray
    largest_state: np.ndarray
    obstacles: np.ndarray  # the centre and radius of each
    noise: np.ndarray  # the standard deviation that each step adds to the state
    steps: int

    def move(self, xp, x, u):
        """One step of the classical Runge-Kutta method."""
        slopes = [self.rates(xp, x, u)]
        for share in (0.5, 0.5, 1):
            ahead = [a + share * self.interval * b for a, b in zip(x, slopes[-1], strict=True)]
            slopes.append(self.rates(xp, ahead, u))
        return [
            own + self.interval / 6 * (a + 2 * b + 2 * c + d)
            for own, a, b, c, d in zip(x, *slopes, strict=True)
        ]

    def state_cost(self, x, aim):
        return sum(w * (a - b) ** 2 for w, a, b in zip(self.state_weights, x, aim, strict=True))

    def cost(self, x, u, aim):
        return self.state_cost(x, aim) + sum(
            w * a**2 for w, a in zip(self.input_weights, u, strict=True)
        )

    def depths(self, x):
        return [r**2 - (x[0] - a) ** 2 - (x[1] - b) ** 2 for a, b, r in self.obstacles]

    def schedule(self, step):
        return self.reference(self.interval * (step + np.arange(self.horizon + 1)))


def _bicycle(xp, x, u):
    _, _, heading, speed, steering = x
    turning = speed * xp.tan(steering) / 2.5
    return [speed * xp.cos(heading), speed * xp.sin(heading), turning, u[0], u[1]]


def _road(time):
    along, zero = 5 * time, np.zeros_like(time)
    return np.column_stack([along, 3 * np.sin(along / 10), zero, zero + 5, zero])


def _cart_pole(xp, x, u):
    _, angle, speed, spin = x
    sin, cos = xp.sin(angle), xp.cos(angle)
    push = (u[0] + 0.3 * sin * (0.5 * spin**2 - 9.81 * cos)) / (1 + 0.3 * sin**2)
    return [speed, spin, push, (9.81 * sin - push * cos) / 0.5]


def _places(time):
    """The cart is to move from side to side once the pole is up."""
    return np.outer(np.where(time < 4, 0, 0.5 * np.sin(time - 4)), [1, 0, 0, 0])


PLANTS = {
    "bicycle": Plant(
        _bicycle,
        interval=0.1,
        horizon=30,
        start=np.array([0, 0, 0, 4.0, 0]),
        reference=_road,
        state_weights=np.array([1, 1, 0.01, 0.1, 0.1]),
        input_weights=np.array([0.1, 1]),
        terminal_factor=5,
        largest_input=np.array([3, 0.6]),
        largest_state=np.array([np.inf, np.inf, np.inf, 10, 0.5]),
        obstacles=np.array([[22, 2.9, 1.5], [47, -3.6, 2]]),
        noise=np.array([0, 0, 0, 0.02, 0.002]),
        steps=150,
    ),
    "cart-pole": Plant(
        _cart_pole,
        interval=0.04,
        horizon=50,
        start=np.array([0, np.pi, 0, 0]),
        reference=_places,
        state_weights=np.array([1, 1, 0.1, 0.1]),
        input_weights=np.array([0.01]),
        terminal_factor=100,
        largest_input=np.array([15.0]),
        largest_state=np.array([1.5, np.inf, np.inf, np.inf]),
        obstacles=np.zeros((0, 3)),
        noise=np.array([0, 0, 0.01, 0.02]),
        steps=200,
    ),
}
