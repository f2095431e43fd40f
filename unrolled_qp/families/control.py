"""Linear optimal control (appendix G.6). The variables are all states, then all inputs."""

import functools

import numpy as np
import scipy.linalg

from unrolled_qp.families.family import Arrays, Family, Random
from unrolled_qp.problem.sparse import nonzeros

_control_family = functools.partial(Family, can_be_infeasible=True)


@_control_family
def linear_ocp(random: Random) -> Arrays:
    """Random stable dynamics with 8 states and 4 inputs, over 10 steps."""
    states, inputs, rng = 8, 4, random.values
    X = rng.normal(size=(states, states))
    A = np.linalg.solve(X, rng.uniform(-1, 1, (states, 1)) * X)
    return random_regulator(rng, A, inputs, max_cost=10, max_input=0.1)


def random_regulator(
    rng: np.random.Generator, A: np.ndarray, inputs: int, max_cost: float, max_input: float
) -> Arrays:
    """Random inputs, costs, bounds and start for the dynamics A, over 10 steps."""
    states = len(A)
    B = rng.normal(size=(states, inputs))
    Q = np.diag(rng.uniform(0, max_cost, states) * (rng.random(states) < 0.7))
    R = 0.1 * np.eye(inputs)
    terminal = scipy.linalg.solve_discrete_are(A, B, Q, R)
    x_max, u_max = rng.uniform(1, 2, states), rng.uniform(0, max_input, inputs)
    start = rng.uniform(-x_max / 2, x_max / 2)
    return _control(A, B, (Q, R, terminal), x_max, u_max, start, horizon=10)


@_control_family
def double_integrator(random: Random) -> Arrays:
    """Fixed dynamics with 2 states and 1 input, over 20 steps, from a random state."""
    A, B = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[0.5], [0.1]])
    costs = np.eye(2), np.eye(1), np.eye(2)
    start = random.values.uniform([-1, -0.3], [1, 0.3])
    return _control(A, B, costs, np.array([5.0, 1.0]), np.array([0.1]), start, horizon=20)


@_control_family
def oscillating_masses(random: Random) -> Arrays:
    """Six masses on springs with 3 actuators, over 10 steps, from a random state."""
    one, neighbours, dt = np.eye(6), np.eye(6, k=1) + np.eye(6, k=-1), 0.5
    # The paper's damping of +2 is unstable, and leaves no problem feasible.
    flow = np.block([[0 * one, one], [neighbours - 2 * one, 0.1 * neighbours - 2 * one]])
    e1, e2, e3 = np.eye(3)
    forces = np.vstack([np.zeros((6, 3)), e1, -e1, e2, e3, -e2, e3])
    A, B = np.eye(12) + dt * flow, dt * forces
    costs = np.eye(12), np.eye(3), np.eye(12)
    start = random.values.uniform(-1, 1, 12)
    return _control(A, B, costs, np.full(12, 4.0), np.full(3, 0.5), start, horizon=10)


def _control(
    A: np.ndarray,
    B: np.ndarray,
    costs: tuple[np.ndarray, np.ndarray, np.ndarray],
    x_max: np.ndarray,
    u_max: np.ndarray,
    start: np.ndarray,
    horizon: int,
) -> Arrays:
    """Minimise the sum of x'Qx + u'Ru and a terminal cost, with x' = Ax + Bu and bounds."""
    Q, R, terminal = costs
    P = 2 * scipy.linalg.block_diag(*[Q] * horizon, terminal, *[R] * horizon)
    stored = nonzeros(np.abs(P) + np.eye(len(P))).pattern  # Q's zeros vary between problems
    on_states = np.eye((horizon + 1) * len(A)) - np.kron(np.eye(horizon + 1, k=-1), A)
    on_inputs = -np.kron(np.eye(horizon + 1, horizon, k=-1), B)
    bounds = np.r_[np.tile(x_max, horizon + 1), np.tile(u_max, horizon)]
    return {
        "P": nonzeros(P).on(stored),
        "q": np.zeros(len(P)),
        "A": np.hstack([on_states, on_inputs]),
        "b": np.r_[start, np.zeros(horizon * len(A))],
        "lb": -bounds,
        "ub": bounds,
    }
