"""Both modes of differentiating `solve` along one direction, and checks of the result."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import unrolled_qp as uq
from benchmarks.differences import Derivatives


class Moved(NamedTuple):
    solution: uq.Solution
    forward: Derivatives
    reverse: float  # of `total`, from the gradient


def total(derivatives):
    """A linear function in which every entry counts."""
    entries = jnp.concatenate([jnp.ravel(part) for part in derivatives])
    return entries @ jnp.cos(jnp.arange(entries.size, dtype=entries.dtype))


def _along(qp, direction, penalty, d_penalty, solver, options):
    def function(qp, penalty):
        solution = uq.solve(qp, solver, penalty=penalty, **options)
        return Derivatives(*(getattr(solution, name) for name in Derivatives._fields)), solution

    change = direction, d_penalty
    _, linear, solution = jax.linearize(function, qp, penalty, has_aux=True)
    forward = linear(*change)
    gradient = jax.linear_transpose(lambda *d: total(linear(*d)), *change)(total(forward) ** 0)
    reverse = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, change)))
    return Moved(solution, forward, reverse)


@functools.partial(jax.jit, static_argnames="solver")
def along(batch, directions, penalty=None, d_penalty=None, solver=None, **options):
    """How each problem's solution moves. `penalty` and `d_penalty` have the batch's axis too."""
    one = functools.partial(_along, solver=solver, options=options)
    return jax.vmap(one)(batch, directions, penalty, d_penalty)


def stacked(trees):
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


def assert_close(actual, expected, rtol=1e-5, floor=1e-3):
    """Relative to the norm. One below `floor` counts as that, since a difference has noise."""
    error = np.linalg.norm(np.asarray(actual) - expected)
    assert error <= rtol * max(np.linalg.norm(expected), floor), (actual, expected)


def assert_matches(moved, expected, rtol=1e-5):
    for actual, wanted in zip(moved.forward, expected, strict=True):
        assert_close(actual, wanted, rtol)
    assert_close(moved.reverse, total(expected), rtol)
