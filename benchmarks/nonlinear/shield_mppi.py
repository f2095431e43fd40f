"""The repair step of Yin et al., "Shield Model Predictive Path Integral".

As in Oshin et al., "Deep FlexQP", it takes five Gauss-Newton steps on the barrier constraints'
shortfall, and clamps the inputs. The shield's other layer, the barrier in the sampled costs, is in
the planner that the filter gets too.
"""

import jax
import jax.numpy as jnp

from unrolled_qp.nonlinear.control.trajectory import simulate
from unrolled_qp.nonlinear.tasks.navigation import LARGEST_INPUT, move

STEPS = 5


def shielding(course, barrier, horizon, damping):
    def shortfall(inputs, state):
        values = jax.vmap(barrier.values, (0, None))(
            simulate(move, state, inputs.reshape(-1, 2)), course
        )
        return jnp.maximum((1 - barrier.rate) * values[:-1] - values[1:], 0).ravel()

    def safeguard(state, wanted, last, key):
        bound = jnp.tile(LARGEST_INPUT, horizon)

        def repair(_, inputs):
            residual, J = shortfall(inputs, state), jax.jacfwd(shortfall)(inputs, state)
            step = J.T @ jnp.linalg.solve(J @ J.T + damping * jnp.eye(len(J)), residual)
            # A whole step may overshoot, so the best of several lengths is taken.
            lengths = jnp.array([1, 0.5, 0.25, 0.1, 0])[:, None]
            trials = jnp.clip(inputs[None] - lengths * step[None], -bound[None], bound[None])
            left = jax.vmap(lambda trial: jnp.sum(shortfall(trial, state) ** 2))(trials)
            return trials[jnp.nanargmin(left)]

        return jax.lax.fori_loop(0, STEPS, repair, wanted[:horizon].ravel())[:2], None

    return safeguard
