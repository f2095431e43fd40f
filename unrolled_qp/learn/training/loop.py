"""The loop of updates and validations."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32

from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.learn.data.sampling import Sampler
from unrolled_qp.learn.training.settings import Plan
from unrolled_qp.solvers.solver import Solver

Score = Callable[[Solver], float]  # lower is better

_VALIDATE_EVERY = 50


class State(NamedTuple):
    step: Int32[Array, ""]
    solver: Solver
    optimiser: Any
    best_solver: Solver
    best_score: Float[Array, ""]

    @classmethod
    def first(cls, plan: Plan, solver: Solver, seed: int, score: float = 0.0) -> "State":
        return cls(jnp.int32(0), solver, plan.init_memory(solver, seed), solver, jnp.array(score))


def validations(
    plan: Plan,
    sampler: Sampler,
    state: State,
    groups_after: Callable[[int], list[Examples]],  # so many draws
    score: Score,
) -> Iterator[tuple[State, float, float]]:
    """The state at each validation, the mean of the finite losses since the last, and the score."""
    while state.step < plan.steps:
        solver, optimiser, values = state.solver, state.optimiser, []
        last = min(int(state.step) + _VALIDATE_EVERY, plan.steps)
        for step in range(int(state.step), last):
            groups = groups_after((step + 1) * plan.batch_size)
            with jax.enable_x64(sampler.dtype == np.float64):  # or constants would still be float64
                solver, optimiser, loss = plan.update(solver, optimiser, sampler.draw(groups, step))
            values.append(loss)  # reading it now would make the host wait for the device
        state = state._replace(step=jnp.int32(last), solver=solver, optimiser=optimiser)
        if (new_score := score(solver)) <= state.best_score:
            state = state._replace(best_solver=solver, best_score=jnp.array(new_score))
        finite = [value for value in jax.device_get(values) if np.isfinite(value)]
        yield state, float(np.mean(finite)) if finite else np.nan, new_score
