"""Awkward problems of one shape with a known solution, and the same in other units."""

import functools
from typing import NamedTuple

import numpy as np

from benchmarks.known_statuses import batch_of, in_other_units

N, M, P = 9, 12, 4  # variables, rows of G and rows of A


class Planted(NamedTuple):
    arrays: dict
    x: np.ndarray
    root: np.ndarray  # P = root' root

    @property
    def is_unique(self):
        return np.linalg.eigvalsh(self.arrays["P"])[0] > 0.01

    def cost(self, x):
        return x @ self.arrays["P"] @ x / 2 + self.arrays["q"] @ x


def planted(seed):
    """P has any rank. Rows may be empty, free, dependent, repeated or weakly active."""
    rng = np.random.default_rng(seed)
    density, is_integer = rng.choice([0.3, 0.6, 1]), rng.random() < 0.3

    def matrix(rows, used):
        entries = rng.integers(-3, 4, (rows, N)) if is_integer else rng.normal(size=(rows, N))
        return 1.0 * entries * (rng.random((rows, N)) < density) * (np.arange(rows) < used)[:, None]

    root = matrix(N + 2, used=rng.choice([0, rng.integers(N + 1), N + 2]))
    G, A = matrix(M, used=rng.integers(2 * M)), matrix(P, used=rng.integers(P + 1))
    if rng.random() < 0.3:
        G[-1], A[-1] = rng.choice([-1, 1, 2]) * G[0], A[0] + 2 * A[1]
    x = np.round(8 * rng.normal(size=N)) / 4
    h_lower, h, z = _bounds(rng, G @ x, share=rng.choice([0.4, 1]))
    lb, ub, z_box = _bounds(rng, x, share=rng.choice([0, 0.5, 1]))
    q = -(root.T @ root @ x + G.T @ z + A.T @ rng.normal(size=P) + z_box)
    cost = {"P": root.T @ root, "q": np.where(np.abs(q) < 1e-12, 0, q)}
    rows = {"G": G, "h": h, "h_lower": h_lower, "A": A, "b": A @ x}
    return Planted(cost | rows | {"lb": lb, "ub": ub}, x, root)


def _bounds(rng, value, share):
    """Bounds around `value` for that share of its entries, and multipliers that fit them."""
    size = len(value)
    kind = rng.choice(["upper", "lower", "fixed", "slack"], size, p=[0.25, 0.25, 0.05, 0.45])
    exists = rng.random(size) < share
    below, above = np.where(rng.random((2, size)) < 0.5, np.inf, rng.uniform(0.1, 3, (2, size)))
    lower = value - np.where(np.isin(kind, ["lower", "fixed"]), 0, below)
    upper = value + np.where(np.isin(kind, ["upper", "fixed"]), 0, above)
    sign = np.select([kind == "lower", kind != "slack"], [-1, 1])
    multiplier = sign * rng.uniform(0.1, 3, size) * (rng.random(size) < 0.8) * exists
    return np.where(exists, lower, -np.inf), np.where(exists, upper, np.inf), multiplier


def disturbed(seed):
    """With moved rows or a tilted cost, so that it may be infeasible, unbounded or both."""
    arrays, _, root = planted(seed)
    rng = np.random.default_rng([seed, 1])
    shift = rng.choice([0, 0, 0.01, 1, 100]) * rng.normal(size=M)
    tilt = rng.choice([0, 0.01, 1, 1]) * rng.normal(size=N)
    moved = {name: arrays[name] + shift for name in ("h", "h_lower")}
    return Planted(arrays | moved | {"q": arrays["q"] + tilt}, None, root)


@functools.cache
def awkward(dtype=np.float64):
    """Solvable, infeasible and unbounded problems, a quarter of them in units far apart."""
    rng = np.random.default_rng(0)
    problems = [(planted, disturbed)[seed % 2](seed).arrays for seed in range(256)]
    for index in range(64):
        rows, variables = (10.0 ** rng.uniform(-3, 3, size) for size in (M + P, N))
        problems[index] = in_other_units(problems[index], 1.0, rows, variables)
    return batch_of(problems, dtype)


def beside_a_free_variable(arrays, curvature):
    """With one more variable, which has this curvature and no slope, bound or row."""
    last = {"q": 0, "lb": -np.inf, "ub": np.inf}
    wider = {name: np.append(arrays[name], entry) for name, entry in last.items()}
    wider |= {name: np.pad(arrays[name], ((0, 0), (0, 1))) for name in "GA"}
    cost = np.pad(arrays["P"], (0, 1))
    cost[-1, -1] = curvature
    return arrays | wider | {"P": cost}
