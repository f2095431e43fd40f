"""Our controller for a plant. As a script, it takes two steps, for the time of a first use."""

import sys

import jax
import jax.numpy as jnp

import unrolled_qp as uq
from benchmarks.nonlinear.plants import PLANTS


def control_of(plant):
    def depths(x, _):
        return jnp.array(plant.depths(list(x)))

    return uq.OptimalControl(
        lambda x, u, _: jnp.array(plant.move(jnp, list(x), list(u))),
        plant.cost,
        horizon=plant.horizon,
        inputs=len(plant.largest_input),
        terminal_cost=lambda x, aim: plant.terminal_factor * plant.state_cost(x, aim),
        state_constraints=depths,
        input_bounds=(-plant.largest_input, plant.largest_input),
        state_bounds=(-plant.largest_state, plant.largest_state),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plant = PLANTS[sys.argv[1]]
    control = control_of(plant)
    plan = control.solve(plant.start, schedule=plant.schedule(0))
    for step in (1, 2):
        plan = control.step(jax.device_get(plan.states)[1], plan, schedule=plant.schedule(step))
    assert int(plan.status) == uq.Status.SOLVED
