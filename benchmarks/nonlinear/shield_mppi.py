"""The repair step of Yin et al., "Shield Model Predictive Path Integral".

As in Oshin et al., "Deep FlexQP", it takes five Gauss-Newton steps on the barrier constraints'
shortfall, and clamps the inputs. The shield's other layer, the barrier in the sampled costs, is in
the planner that the filter gets too. The barrier is tightened as the filter's is, along the plan.
"""

import functools

import jax
import jax.numpy as jnp

from unrolled_qp.nonlinear.control.tightening import tightening_for
from unrolled_qp.nonlinear.control.trajectory import simulate
from unrolled_qp.nonlinear.tasks.navigation import DISTURBANCE, LARGEST_INPUT, move

STEPS = 5


def shielding(course, barrier, horizon, deviations, damping):
    tightening = tightening_for(None, DISTURBANCE**2, deviations)
    tightened = functools.partial(tightening.barrier, lambda x: barrier.values(x, course))

    def safeguard(state, wanted, last, key):
        bound = jnp.tile(LARGEST_INPUT, horizon)
        plan = wanted[:horizon]
        tube = tightening.tube(move, simulate(move, state, plan), plan)

        def shortfall(inputs):
            values = jax.vmap(tightened)(simulate(move, state, inputs.reshape(-1, 2)), tube)
            return jnp.maximum((1 - barrier.rate) * values[:-1] - values[1:], 0).ravel()

        def repair(_, inputs):
            residual, J = shortfall(inputs), jax.jacfwd(shortfall)(inputs)
            step = J.T @ jnp.linalg.solve(J @ J.T + damping * jnp.eye(len(J)), residual)
            # A whole step may overshoot, so the best of several lengths is taken.
            lengths = jnp.array([1, 0.5, 0.25, 0.1, 0])[:, None]
            trials = jnp.clip(inputs[None] - lengths * step[None], -bound[None], bound[None])
            left = jax.vmap(lambda trial: jnp.sum(shortfall(trial) ** 2))(trials)
            return trials[jnp.nanargmin(left)]

        return jax.lax.fori_loop(0, STEPS, repair, plan.ravel())[:2], None

    return safeguard
