"""Recovers the state weights of a model-predictive controller by watching what it does.

The expert steers two masses joined by a spring, with bounded forces. The learner knows the dynamics
and the weight on force, and sees states and noisy actions. Each training step starts its QPs from
the solutions of the step before.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import unrolled_qp as uq

STATES, INPUTS = 4, 2  # two positions and two velocities, and a force on each mass
TIME_STEP, FORCE_WEIGHT, MAX_FORCE, ACTION_NOISE = 0.2, 0.5, 1.0, 0.02
DYNAMICS = np.eye(STATES) + TIME_STEP * np.array(
    [[0, 0, 1, 0], [0, 0, 0, 1], [-1, 1, -0.2, 0], [1, -1, 0, -0.2]]
)
CONTROL = TIME_STEP * np.eye(STATES, INPUTS, -2)
TRUE_WEIGHTS = np.array([4.0, 0.5, 0.2, 2.0])


class Controller:
    """Plans `horizon` forces. The states are eliminated, which leaves only the input bounds."""

    def __init__(self, horizon):
        self.horizon, size = horizon, horizon * INPUTS
        responses = [np.eye(STATES, STATES + size)]  # of each state, to the first and the forces
        for time in range(horizon):
            force = np.eye(INPUTS, STATES + size, STATES + time * INPUTS)
            responses.append(DYNAMICS @ responses[-1] + CONTROL @ force)
        self.from_state, self.from_forces = np.hsplit(np.vstack(responses[1:]), [STATES])
        self.force_cost = FORCE_WEIGHT * np.eye(size)
        self.layer = uq.QPLayer(uq.QP(self.force_cost, np.zeros(size), lb=-MAX_FORCE, ub=MAX_FORCE))

    def __call__(self, weights, states, warm_start):
        weighted = jnp.tile(weights, self.horizon)[:, None] * self.from_forces
        P = self.from_forces.T @ weighted + self.force_cost
        plans = self.layer(P=P, q=states @ self.from_state.T @ weighted, warm_start=warm_start)
        return plans.x[:, :INPUTS], plans


def demonstrate(act, plans, length, random):
    """The expert's states and noisy actions, each with axes (episode, time, component)."""
    state, states, actions = random.normal(size=(len(plans.x), STATES)), [], []
    for _ in range(length):
        action, plans = act(TRUE_WEIGHTS, state, plans)
        states.append(state)
        actions.append(action + ACTION_NOISE * random.normal(size=action.shape))
        state = state @ DYNAMICS.T + np.asarray(action) @ CONTROL.T
    return np.stack(states, axis=1), np.stack(actions, axis=1)


def main(horizon=10, episodes=16, length=12, steps=300, seed=0):
    random = np.random.default_rng(seed)
    controller = Controller(horizon)
    act, cold = jax.jit(controller.__call__), controller.layer.cold_start(episodes)
    states, actions = demonstrate(act, cold, length, random)
    states, actions = states.reshape(-1, STATES), actions.reshape(-1, INPUTS)
    held_out_states, held_out_actions = demonstrate(act, cold, length, random)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    def imitation_loss(log_weights, plans):
        chosen, plans = controller(jnp.exp(log_weights), states, plans)
        return jnp.mean((chosen - actions) ** 2), plans

    @jax.jit
    def update(log_weights, state, plans):
        gradient, plans = jax.grad(imitation_loss, has_aux=True)(log_weights, plans)
        changes, state = optimiser.update(gradient, state)
        return optax.apply_updates(log_weights, changes), state, plans

    def held_out_loss(weights):
        chosen = [act(weights, held_out_states[:, time], cold)[0] for time in range(length)]
        return float(np.mean((np.stack(chosen, axis=1) - held_out_actions) ** 2))

    log_weights = np.zeros(STATES)  # logarithms keep the weights positive, so the QP stays convex
    before = held_out_loss(np.exp(log_weights))
    state, plans = optimiser.init(log_weights), controller.layer.cold_start(len(states))
    for _ in range(steps):
        log_weights, state, plans = update(log_weights, state, plans)
    weights = np.exp(log_weights)
    return {"before": before, "after": held_out_loss(weights), "weights": weights}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figures = main()
    print(f"Held-out imitation loss: {figures['before']:.3g} before, {figures['after']:.3g} after")
    print(f"The noise alone accounts for {ACTION_NOISE**2:.3g}")
    print(f"Recovered weights {figures['weights'].round(3)}, true weights {TRUE_WEIGHTS}")
