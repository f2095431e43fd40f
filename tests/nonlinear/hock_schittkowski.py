"""Problems of Hock and Schittkowski, "Test Examples for Nonlinear Programming Codes".

Each has the published start and optimal value. Rows of `g` are at most zero here.
"""

from typing import Any, NamedTuple

import numpy as np
from jax.numpy import exp, log, pi, sin

inf, ROOT_2 = np.inf, np.sqrt(2)


class Problem(NamedTuple):
    optimum: float
    f: Any
    x0: Any
    g: Any = None
    h: Any = None
    lb: Any = None
    ub: Any = None

    def arguments(self):
        """Those of `sqp`. The formulas name each variable, and it takes one vector."""
        f, g, h = (F and (lambda x, F=F: F(*x)) for F in (self.f, self.g, self.h))
        return f, np.array(self.x0, float), g, h, self.lb, self.ub


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


PROBLEMS = {
    1: Problem(0, rosenbrock, [-2, 1], lb=[-inf, -1.5]),
    5: Problem(
        -np.sqrt(3) / 2 - pi / 3,
        lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
        [0, 0],
        lb=[-1.5, -3],
        ub=[4, 3],
    ),
    6: Problem(0, lambda a, b: (1 - a) ** 2, [-1.2, 1], h=lambda a, b: 10 * (b - a**2)),
    7: Problem(
        -np.sqrt(3),
        lambda a, b: log(1 + a**2) - b,
        [2, 2],
        h=lambda a, b: (1 + a**2) ** 2 + b**2 - 4,
    ),
    10: Problem(-1, lambda a, b: a - b, [-10, 10], g=lambda a, b: 3 * a**2 - 2 * a * b + b**2 - 1),
    14: Problem(
        9 - 2.875 * np.sqrt(7),
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        [2, 2],
        g=lambda a, b: a**2 / 4 + b**2 - 1,
        h=lambda a, b: a - 2 * b + 1,
    ),
    26: Problem(
        0,
        lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
        [-2.6, 2, 2],
        h=lambda a, b, c: (1 + b**2) * a + c**4 - 3,
    ),
    34: Problem(
        -np.log(np.log(10)),
        lambda a, b, c: -a,
        [0, 1.05, 2.9],
        g=lambda a, b, c: [exp(a) - b, exp(b) - c],
        lb=0,
        ub=[100, 100, 10],
    ),
    39: Problem(
        -1,
        lambda a, b, c, d: -a,
        [2, 2, 2, 2],
        h=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2],
    ),
    40: Problem(
        -0.25,
        lambda a, b, c, d: -a * b * c * d,
        [0.8] * 4,
        h=lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b],
    ),
    43: Problem(
        -44,
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        [0, 0, 0, 0],
        g=lambda a, b, c, d: [
            a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
            a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
            2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
        ],
    ),
    # The first linearisation of this one is infeasible: it asks for 3a = 7 and 4a = 11.
    61: Problem(
        -143.6461422,
        lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
        [0, 0, 0],
        h=lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11],
    ),
    64: Problem(
        6299.842428,
        lambda a, b, c: 5 * a + 50_000 / a + 20 * b + 72_000 / b + 10 * c + 144_000 / c,
        [1, 1, 1],
        g=lambda a, b, c: 4 / a + 32 / b + 120 / c - 1,
        lb=1e-5,
    ),
    71: Problem(
        17.0140173,
        lambda a, b, c, d: a * d * (a + b + c) + c,
        [1, 5, 5, 1],
        g=lambda a, b, c, d: 25 - a * b * c * d,
        h=lambda a, b, c, d: a**2 + b**2 + c**2 + d**2 - 40,
        lb=1,
        ub=5,
    ),
    77: Problem(
        0.24150513,
        lambda a, b, c, d, e: (
            (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
        ),
        [2] * 5,
        h=lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * ROOT_2, b + c**4 * d**2 - 8 - ROOT_2],
    ),
    100: Problem(
        680.6300573,
        lambda a, b, c, d, e, f, g: (
            ((a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6)
            + (7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g)
        ),
        [1, 2, 0, 4, 0, 1, 1],
        g=lambda a, b, c, d, e, f, g: [
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
            7 * a + 3 * b + 10 * c**2 + d - e - 282,
            23 * a + b**2 + 6 * f**2 - 8 * g - 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
        ],
    ),
}
