"""A run that is stuck makes way for one from rest, and goes on if that fares no better.

A guess that leads through obstacles can end at a local minimum of the violation, which no step can
leave. Staying at rest is usually feasible, and SQP then keeps near feasible points.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int32

from unrolled_qp.engine.status.termination import is_success
from unrolled_qp.nonlinear.model.base import Model
from unrolled_qp.nonlinear.sqp.iteration import State
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Point


class Restart(NamedTuple):
    waiting: State  # the run that is not under way
    swaps_left: Int32[Array, ""]  # one while the run from rest is

    def swapped_if_stuck(self, state: State) -> tuple[State, "Restart"]:
        swaps = state.is_stuck & (self.swaps_left > 0)
        state, waiting = select(swaps, (self.waiting, state), (state, self.waiting))
        return state, Restart(waiting, self.swaps_left - swaps)

    def better(self, model: Model, state: State) -> State:
        """For when the iterations end during the run from rest."""
        own, other = (model.hard_violation(run.local.rows) for run in (state, self.waiting))
        is_worse = (self.swaps_left == 1) & ~is_success(state.status) & ~(own < other)
        return select(is_worse, self.waiting, state)


def begin_both(begin: Callable[[Point], State], start: Point, rest: Point) -> tuple[State, Restart]:
    """In one batch, so that the derivatives are compiled once."""
    both = jax.vmap(begin)(jax.tree.map(lambda *pair: jnp.stack(pair), start, rest))
    first, second = jax.tree.map(lambda a: a[0], both), jax.tree.map(lambda a: a[1], both)
    is_useful = (second.status != Status.INVALID) & (first.point.x != second.point.x).any()
    return first, Restart(second, 2 * is_useful.astype(jnp.int32))
