"""A control loop that uses nothing but the osqp package's interface."""

import time

import numpy as np
import scipy.sparse as sparse


def mpc(model, steps=25, horizon=8, seconds=None, **settings):
    """Steers two coupled carts to rest. Each step's time is appended to `seconds`."""
    A = sparse.csc_matrix([[1, 0.2, 0, 0], [-0.1, 1, 0.1, 0], [0, 0, 1, 0.2], [0.1, 0, -0.1, 1]])
    B = sparse.csc_matrix([[0, 0], [0.2, 0], [0, 0], [0, 0.2]])
    P = sparse.diags([4, 1, 4, 1.0] * (horizon + 1) + [0.1, 0.1] * horizon, format="csc")
    shift = sparse.eye(horizon + 1, k=-1)
    moves = sparse.kron(shift, A) - sparse.eye(4 * (horizon + 1))
    dynamics = sparse.hstack([moves, sparse.kron(shift.tocsc()[:, :horizon], B)])
    rows = sparse.vstack([dynamics, sparse.eye(P.shape[0])], format="csc")
    rows.eliminate_zeros()
    bounds = np.array([np.inf] * 4 + [np.inf, 1, np.inf, 1] * horizon + [1, 1] * horizon)
    l, u = (np.r_[np.zeros(dynamics.shape[0]), sign * bounds] for sign in (-1, 1))

    states = [np.array([2, 0, -1.5, 0])]
    model.setup(P, np.zeros(P.shape[0]), rows, l, u, warm_starting=True, **settings)
    for _ in range(steps):
        l[:4] = u[:4] = -states[-1]
        start = time.perf_counter()
        model.update(l=l, u=u)
        results = model.solve(raise_error=True)
        if seconds is not None:
            seconds.append(time.perf_counter() - start)
        states.append(A @ states[-1] + B @ results.x[4 * (horizon + 1) :][:2])
    return np.array(states)
