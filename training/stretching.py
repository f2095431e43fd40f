"""The vehicle and the quadrotor at other horizons."""

import dataclasses

import jax
import jax.numpy as jnp


def stretched(task, horizon, share):
    """A function like the task's `solve`, whose time step is this share of the task's."""
    control = dataclasses.replace(
        task.CONTROL,
        horizon=horizon,
        dynamics=lambda x, *rest: x + share * (task.CONTROL.dynamics(x, *rest) - x),
        cost=lambda *arguments: share * task.CONTROL.cost(*arguments),
    )

    def solve(one, **options):
        states, inputs = task.first_guess(one)
        # The task's guess at the same times, and after its end the last state.
        times = share * jnp.arange(horizon + 1)
        states = jax.vmap(jnp.interp, (None, None, 1), 1)(times, jnp.arange(len(states)), states)
        return control.solve(one.start, one, warm_start=(states, inputs), **options)

    return solve
