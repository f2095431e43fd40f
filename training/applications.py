"""Generated problems of the kinds that users bring. Each function draws one model, such as a plant
or a grid, and returns a function that draws the arguments of one of its problems.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

import unrolled_qp as uq


def applications(count, seed):
    """`count` problems of each of 51 models."""
    rng = np.random.default_rng(seed)
    models = [
        *(control(rng, horizon, is_condensed=False) for horizon in (*(8, 15, 25, 40) * 3, 60, 100)),
        *(control(rng, horizon, is_condensed=True) for horizon in (*(5, 8, 12, 16) * 2, 24, 32)),
        *(inverse_kinematics(rng, joints) for joints in (5, 7, 12, 24, 36)),
        *(contact_forces(rng, contacts) for contacts in (4, 12, 24)),
        *(long_only(rng, assets) for assets in (10, 25, 50)),
        *(rebalancing(rng, assets) for assets in (20, 30, 40, 60, 80, 120, 200)),
        *(power_flow(rng, buses) for buses in (12, 20, 30, 45, 60, 90)),
        *(cheapest_flow(rng, nodes) for nodes in (12, 25, 50)),
    ]
    return [uq.stack(uq.QP(**draw()) for _ in range(count)) for draw in models]


def _decades(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def _plant(rng):
    """Lightly damped oscillators and double integrators, in mixed coordinates."""
    modes, inputs = rng.integers(1, 6), rng.integers(1, 4)
    stiffness = rng.uniform(0.1, 4, modes) * (rng.random(modes) < 0.8)
    basis = np.linalg.qr(rng.normal(size=(modes, modes)))[0]
    springs = basis * stiffness @ basis.T
    flow = np.zeros((2 * modes + inputs,) * 2)
    flow[:modes, modes : 2 * modes] = np.eye(modes)
    forces = rng.normal(size=(modes, inputs))
    flow[modes : 2 * modes] = np.hstack([-springs, -_decades(rng, -2.5, -0.5) * springs, forces])
    step = scipy.linalg.expm(_decades(rng, -1.3, -0.4) * flow)[: 2 * modes]
    return step[:, : 2 * modes], step[:, 2 * modes :]


def control(rng, horizon, is_condensed):
    """MPC with bounded inputs. Limits on the positions are soft, with one slack for each or for
    each stage. The variables are the inputs, the slacks and, unless it is condensed, the states.
    """
    A, B = _plant(rng)
    (states, inputs), stages = B.shape, sparse.eye(horizon)
    limited = np.eye(states // 2, states)
    slacks = np.eye(len(limited)) if rng.random() < 0.5 else np.ones((len(limited), 1))
    n_u, n_s, n_x = (horizon * k for k in (inputs, slacks.shape[1], states))
    price, curvature = _decades(rng, 1, 3.5), rng.choice([0, 1, 30])
    weights = _decades(rng, -1, 0.5, states) * rng.choice([0.1, 1], states)
    P = sparse.diags(
        np.r_[
            np.full(n_u, _decades(rng, -2, 0)), np.full(n_s, curvature), np.tile(weights, horizon)
        ]
    )
    rows = sparse.kron(stages, np.r_[slacks, slacks]), sparse.kron(stages, np.r_[limited, -limited])
    G = sparse.hstack([sparse.csr_array((rows[0].shape[0], n_u)), -rows[0], rows[1]])
    of_states = sparse.eye(n_x) - sparse.kron(sparse.eye(horizon, k=-1), A)
    of_others = sparse.hstack([-sparse.kron(stages, B), sparse.csr_array((n_x, n_s))])
    reach = _decades(rng, -0.7, 0.3)
    lb = np.r_[np.full(n_u, -reach), np.zeros(n_s), np.full(n_x, -np.inf)]
    ub = np.r_[np.full(n_u, reach), np.full(n_s + n_x, np.inf)]
    P, G, E = (_nonzeros(matrix) for matrix in (P, G, sparse.hstack([of_others, of_states])))
    tracks, kept = rng.random() < 0.4, n_u + n_s
    if is_condensed:
        response = np.linalg.inv(of_states.toarray())
        lift = np.vstack([np.eye(kept), -response @ of_others.toarray()])
        dense_P, dense_G = lift.T @ (P @ lift), G @ lift

    def draw():
        b = np.r_[A @ rng.normal(size=states) * _decades(rng, -0.7, 0.2), np.zeros(n_x - states)]
        target = tracks * np.r_[rng.uniform(-1, 1, states // 2), np.zeros(states // 2)]
        q = np.r_[np.zeros(n_u), np.full(n_s, price), -np.tile(weights * target, horizon)]
        h = np.ones(G.shape[0])
        if not is_condensed:
            return {"P": P, "q": q, "G": G, "h": h, "A": E, "b": b, "lb": lb, "ub": ub}
        free = np.r_[np.zeros(kept), response @ b]
        vectors = {
            "q": lift.T @ (q + P @ free),
            "h": h - G @ free,
            "lb": lb[:kept],
            "ub": ub[:kept],
        }
        return vectors | {"P": (dense_P + dense_P.T) / 2, "G": dense_G}

    return draw


def inverse_kinematics(rng, joints):
    """A step towards some tasks, with limits on each joint's speed and place as rows."""
    tasks, period = 3 * rng.integers(1, 2 + joints // 4), _decades(rng, -2.7, -1.5)
    moves = np.arange(joints) < rng.integers(joints // 2, joints + 1, (tasks, 1))
    weights, posture = _decades(rng, -1, 1.5, tasks), _decades(rng, -6, -1)
    G = np.vstack([np.eye(joints), -np.eye(joints)] * 2)

    def draw():
        J = weights[:, None] * moves * rng.normal(size=(tasks, joints))
        error = weights * rng.normal(size=tasks) * period * _decades(rng, -1, 1)
        place, speed = (
            np.clip(rng.normal(size=joints) * 0.6, -1, 1),
            np.full(2 * joints, 2 * period),
        )
        P = J.T @ J + posture * np.eye(joints)
        return {"P": P, "q": J.T @ error, "G": G, "h": np.r_[1 - place, 1 + place, speed]}

    return draw


def contact_forces(rng, contacts):
    """Forces in friction pyramids that come near to some wrenches. A lifted contact has none."""
    friction, wrenches = rng.uniform(0.3, 0.9), 6 * max(contacts // 4, 1)
    pyramid = np.column_stack([np.r_[np.eye(2), -np.eye(2)], np.full(4, -friction)])
    G, effort = _nonzeros(sparse.kron(sparse.eye(contacts), pyramid)), _decades(rng, -4, -1)

    def draw():
        effect = rng.normal(size=(wrenches, 3 * contacts)) / np.sqrt(contacts)
        wanted = effect @ (rng.normal(size=(contacts, 3)) * [0.3, 0.3, 0.6] + [0, 0, 1]).ravel()
        ub = np.where(rng.random((contacts, 1)) < 0.6, [np.inf, np.inf, 2], 0).ravel()
        lb = np.where(np.isinf(ub), -np.inf, 0)
        P = effect.T @ effect + effort * np.eye(3 * contacts)
        return {"P": P, "q": -effect.T @ wanted, "G": G, "h": 0, "lb": lb, "ub": ub}

    return draw


def long_only(rng, assets):
    """Mean and variance from a short history of returns."""
    loadings, aversion = rng.normal(size=(3, assets)) * 0.5 + [[1], [0], [0]], _decades(rng, 0, 1.5)
    cap = rng.choice([1, 4 / assets])

    def draw():
        days = 3 * assets
        returns = 0.01 * rng.normal(size=(days, 3)) @ loadings + 0.02 * rng.normal(
            size=(days, assets)
        )
        P, q = aversion * np.cov(returns.T), -returns.mean(axis=0)
        return {"P": P, "q": q, "A": np.ones(assets), "b": 1, "lb": 0, "ub": cap}

    return draw


def rebalancing(rng, assets):
    """A factor model with l1 costs, and limits on leverage and turnover. The variables are the
    weights, the exposures, and bounds on the sizes of the trades and of the weights.
    """
    factors, one = rng.integers(2, 3 + assets // 12), sparse.eye(assets)
    exposures = rng.normal(size=(factors, assets)) * _decades(rng, -2.7, -2, (factors, 1))
    risks, aversion = rng.uniform(0.005, 0.03, assets), _decades(rng, 0, 1.5)
    P = _nonzeros(sparse.diags(aversion * np.r_[risks**2, np.ones(factors), np.zeros(2 * assets)]))
    total, none = np.ones((1, assets)), sparse.csr_array((assets, factors))
    rows = [[sign * one, none, -one, None] for sign in (1, -1)]
    rows += [[sign * one, None, None, -one] for sign in (1, -1)]
    rows += [[None, None, total, None], [None, None, None, total]]
    has_rows = rng.random() < 0.5  # for the limits on each weight, as modelling tools give them
    rows += [[sign * one, None, None, None] for sign in (1, -1) if has_rows]
    G = _nonzeros(sparse.bmat(rows))
    A = np.block([[exposures, -np.eye(factors)], [total, np.zeros((1, factors))]])
    A = _nonzeros(np.pad(A, ((0, 0), (0, 2 * assets))))
    cap, turnover, leverage = (
        rng.uniform(3, 8) / assets,
        rng.uniform(0.05, 0.6),
        rng.uniform(1.1, 2),
    )
    ub = np.r_[np.full(assets, cap), np.full(factors + 2 * assets, np.inf)]

    def draw():
        held = np.clip(rng.normal(size=assets), -0.5, 2) * (rng.random(assets) < 0.7)
        held = (held - held.mean()) * (leverage - 1) / np.abs(held).sum() + 1 / assets
        signal = risks * rng.normal(size=assets) * _decades(rng, -2, -1)
        q = np.r_[-signal, np.zeros(factors), _decades(rng, -4, -3, assets), np.zeros(assets)]
        h = np.r_[
            held,
            -held,
            np.zeros(2 * assets),
            turnover,
            leverage,
            np.full(2 * assets * has_rows, cap),
        ]
        arrays = {"P": P, "q": q, "G": G, "h": h, "A": A, "b": np.r_[np.zeros(factors), 1]}
        return arrays if has_rows else arrays | {"lb": -ub, "ub": ub}

    return draw


def _incidence(rng, nodes):
    """A ring with some chords. It has a row for each edge."""
    starts = np.r_[np.arange(nodes), rng.integers(nodes, size=nodes // 2)]
    ends = (starts + np.r_[np.ones(nodes, int), rng.integers(2, 6, nodes // 2)]) % nodes
    return np.eye(nodes)[starts] - np.eye(nodes)[ends]


def power_flow(rng, buses):
    """DC optimal power flow. The variables are the generators' outputs, the load that is shed, and
    the angles. Some generators have linear costs, and some are free but depend on the weather.
    """
    edges, units = _incidence(rng, buses), rng.integers(buses // 2, 3 * buses // 2)
    flows = _decades(rng, 0.5, 1.7, (len(edges), 1)) * edges
    sheds = np.flatnonzero(rng.random(buses) < rng.choice([0.6, 1]))
    at_bus = np.eye(buses)[:, np.r_[rng.integers(buses, size=units), sheds]]
    is_weather, sizes = rng.random(units) < 0.2, _decades(rng, -0.7, 0.6, units)
    prices, money = ~is_weather * rng.choice(_decades(rng, 1, 2, 12), units), _decades(rng, 0, 2)
    curvature = prices * _decades(rng, -2, 0, units) * (rng.random(units) < rng.random())
    P = _nonzeros(sparse.diags(money * np.r_[curvature, np.zeros(sheds.size + buses)]))
    q = money * np.r_[prices, np.full(sheds.size, 500), np.zeros(buses)]
    G = _nonzeros(np.pad(np.r_[flows, -flows], ((0, 0), (units + sheds.size, 0))))
    A, limits = _nonzeros(np.hstack([at_bus, -edges.T @ flows])), _decades(rng, 0, 0.8, len(edges))
    loads, angles = np.zeros(buses), np.r_[0, np.full(buses - 1, np.inf)]
    loads[sheds] = rng.dirichlet(np.full(sheds.size, 3)) * sizes.sum()

    def draw():
        b = loads * rng.uniform(0.25, 0.8) * rng.uniform(0.9, 1.1, buses)
        ub = np.r_[sizes * np.where(is_weather, rng.random(units), 1), b[sheds], angles]
        lb = np.r_[np.zeros(units + sheds.size), -angles]
        return {"P": P, "q": q, "G": G, "h": np.tile(limits, 2), "A": A, "b": b, "lb": lb, "ub": ub}

    return draw


def cheapest_flow(rng, nodes):
    """Flows with capacities, and with or without congestion. One of its equalities is redundant."""
    edges = _incidence(rng, nodes)
    A, count = _nonzeros(np.r_[edges, -edges].T), 2 * len(edges)
    P, ub = sparse.diags(rng.choice([0, 0.1, 1]) * rng.random(count)), rng.uniform(0.5, 3, count)

    def draw():
        b = A @ (ub * rng.random(count) * (rng.random(count) < 0.4))
        return {"P": P, "q": rng.uniform(1, 10, count), "A": A, "b": b, "lb": 0, "ub": ub}

    return draw


def _nonzeros(matrix):
    matrix = sparse.csc_array(matrix)
    matrix.eliminate_zeros()
    return matrix
