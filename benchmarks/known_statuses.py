"""Problems in small whole numbers whose status is exact, and the same in other units."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

import unrolled_qp as uq

STATUSES = uq.Status.SOLVED, uq.Status.INFEASIBLE, uq.Status.UNBOUNDED


class Known(NamedTuple):
    arrays: dict
    status: uq.Status
    objective: float  # NaN without a solution
    cost_unit: float = 1.0


def known(seed, status, n, m, p, slope=None):
    """n variables, m rows in G and p in A. The cost falls by `slope` along a planted ray."""
    rng = np.random.default_rng([seed, status, n])
    density = rng.choice([min(2 / n, 0.5), 0.3, 0.6, 1])

    def whole(*shape, density=density):
        return 1.0 * rng.integers(-3, 4, shape) * (rng.random(shape) < density)

    root = whole(n, n) * (np.arange(n) < rng.choice([0, rng.integers(n), n]))[:, None]
    C = whole(m + p, n) * (rng.random((m + p, 1)) < rng.choice([0.5, 1]))
    x, has_ray = whole(n, density=1), status == uq.Status.UNBOUNDED
    has_ray |= status == uq.Status.INFEASIBLE and rng.random() < 0.25
    ray = np.zeros(n)
    if has_ray:
        ray, pivot = whole(n, density=rng.choice([0, 0.3, 1])), rng.integers(n)
        ray[pivot] = 1
        root[:, pivot] -= root @ ray
        runs_along = (np.arange(m + p) >= m) | (rng.random(m + p) < 0.5)
        C[:, pivot] -= runs_along * (C @ ray)

    # The constraints on t = (x, Cx), each with a multiplier that fits it.
    t, drift = np.r_[x, C @ x], np.r_[ray, C @ ray]
    share = np.repeat([rng.choice([0, 0.5, 1]), 1, 1], [n, m, p])
    margins = rng.choice([0, 1, 3, np.inf], (2, len(t)), p=[0.25, 0.2, 0.15, 0.4])
    below, above = np.where(rng.random(len(t)) < share, margins, np.inf)
    below[n + m :] = above[n + m :] = 0
    lower = np.where(drift < 0, -np.inf, t - below)
    upper = np.where(drift > 0, np.inf, t + above)
    v = whole(len(t), density=1).clip(-3 * (lower == t), 3 * (upper == t)) * (drift == 0)
    P = root.T @ root
    q = -(P @ x + v[:n] + C.T @ v[n:])

    if has_ray:
        q[pivot] -= slope or rng.choice([1, 2**-8])
    if status == uq.Status.INFEASIBLE:  # one row comes to contradict a sum of active constraints
        row = rng.integers(m)
        v[n + row] = 0
        v *= rng.random(len(t)) < rng.choice([0.3, 1])
        C[row] = -(v[:n] + C.T @ v[n:])
        lower[n + row], upper[n + row] = -np.inf, -v @ t - rng.choice([1, 2**-4])
        if not C[row].any():  # a row of zeros has no units but the caller's
            return known(seed + 2**32, status, n, m, p, slope)

    box = {"lb": lower[:n], "ub": upper[:n]}
    rows = {"G": C[:m], "h": upper[n : n + m], "h_lower": lower[n : n + m]}
    arrays = {"P": P, "q": q, **rows, "A": C[m:], "b": t[n + m :], **box}
    return Known(arrays, status, x @ P @ x / 2 + q @ x if status == uq.Status.SOLVED else np.nan)


def in_other_units(arrays, cost=1.0, rows=1.0, variables=1.0):
    """The new x times `variables` is the old one. `rows` are those of G, then those of A."""
    m, p = len(arrays["h"]), len(arrays["b"])
    of_G, of_A = np.split(rows * np.ones(m + p), [m])
    variables = variables * np.ones(len(arrays["q"]))
    return arrays | {
        "P": cost * arrays["P"] * np.outer(variables, variables),
        "q": cost * arrays["q"] * variables,
        "G": arrays["G"] * np.outer(of_G, variables),
        "A": arrays["A"] * np.outer(of_A, variables),
        "b": arrays["b"] * of_A,
        **{name: arrays[name] * of_G for name in ("h", "h_lower")},
        **{name: arrays[name] / variables for name in ("lb", "ub")},
    }


def rescaled(problem, rng, decades=6):
    """The cost, the rows and the variables each keep their units, or one or all get new ones."""

    def units(size):
        share = rng.choice([0, 1.5 / size, 1, 1])
        most = rng.choice([decades / 2, decades, decades])
        return 10 ** (rng.uniform(-most, most, size) * (rng.random(size) < share))

    arrays = problem.arrays
    (cost,), rows, variables = map(
        units, (1, len(arrays["h"]) + len(arrays["b"]), len(arrays["q"]))
    )
    arrays = in_other_units(arrays, cost, rows, variables)
    return Known(arrays, problem.status, cost * problem.objective, cost)


def known_problems(count, shape, seed=0, decades=6):
    """Solvable, infeasible and unbounded ones in turn."""
    rng = np.random.default_rng([seed, *shape])
    problems = (known(seed * count + i, STATUSES[i % 3], *shape) for i in range(count))
    return [rescaled(problem, rng, decades) for problem in problems]


def batch_of(problems, dtype=np.float64):
    """A dense batch, so that all of one length share a compilation."""
    return uq.QP(**jax.tree.map(lambda *parts: np.stack(parts).astype(dtype), *problems))


def far_starts(batch, seed=0):
    """Random points up to 1e16 away. Every other one has multipliers as large too."""
    rng, found = np.random.default_rng(seed), uq.solve_batch(batch, max_iter=0)
    sizes = 10 ** rng.uniform(0, 16, (len(batch), 1))
    of_multipliers = sizes * (np.arange(len(batch)) % 2)[:, None]
    fields = {"x": sizes, "y": of_multipliers, "z": of_multipliers, "z_box": of_multipliers}
    drawn = {
        name: size * rng.normal(size=getattr(found, name).shape) for name, size in fields.items()
    }
    return dataclasses.replace(found, **{k: v.astype(found.x.dtype) for k, v in drawn.items()})


def are_wrong(problems, solutions, tolerance=1e-4):
    """Whether each claim is false, or comes with an objective that is not the optimum."""
    _, status, objective, unit = map(np.array, zip(*problems, strict=True))
    found = np.asarray(solutions.status)
    is_off = np.abs(solutions.objective - objective) > tolerance * (unit + np.abs(objective))
    return (
        (found != uq.Status.MAX_ITER)
        & (found != uq.Status.NUMERICAL_ERROR)
        & ((found != status) | is_off)
    )
