"""The tasks in CasADi, for IPOPT. The dynamics are derived here a second time."""

import time

import casadi
import numpy as np

from unrolled_qp.nonlinear.tasks import quadrotor, vehicle


def vehicle_rates(x, u):
    return casadi.vertcat(u[0] * casadi.cos(x[2]), u[0] * casadi.sin(x[2]), u[1])


def quadrotor_rates(x, u):
    def turn(axis, angle):
        i, j, matrix = (axis + 1) % 3, (axis + 2) % 3, casadi.SX.eye(3)
        matrix[i, i] = matrix[j, j] = casadi.cos(angle)
        matrix[i, j], matrix[j, i] = -casadi.sin(angle), casadi.sin(angle)
        return matrix

    roll, pitch, yaw = (turn(axis, x[6 + axis]) for axis in range(3))
    acceleration = (yaw @ pitch @ roll)[:, 2] * u[0] - np.array([0, 0, quadrotor.GRAVITY])
    rolled = roll @ x[9:]
    yawing = rolled[2] / casadi.cos(x[7])
    turning = rolled[0] + casadi.sin(x[7]) * yawing, rolled[1], yawing
    return casadi.vertcat(x[3:6], acceleration, *turning, u[1:])


class Ipopt:
    """Set up once, with a task's numbers as parameters."""

    def __init__(self, task, tolerance, **options):
        is_vehicle, T = task is vehicle, task.HORIZON
        rates = vehicle_rates if is_vehicle else quadrotor_rates
        lower, upper = task.CONTROL.input_bounds
        n, k, obstacles = len(task.STATE_WEIGHTS), len(lower), 5 * is_vehicle
        X, U = casadi.SX.sym("x", n, T + 1), casadi.SX.sym("u", k, T)
        start, goal = casadi.SX.sym("start", n), casadi.SX.sym("goal", n)
        centres, radii = casadi.SX.sym("centres", 2, obstacles), casadi.SX.sym("radii", obstacles)

        errors = casadi.DM(task.STATE_WEIGHTS).T @ (X - casadi.repmat(goal, 1, T + 1)) ** 2
        cost = casadi.sum2(errors[:T]) + task.TERMINAL_FACTOR * errors[T]
        cost += task.INPUT_WEIGHT * casadi.sumsqr(U)
        moves = [X[:, t] + task.INTERVAL * rates(X[:, t], U[:, t]) - X[:, t + 1] for t in range(T)]
        depths = [
            radii[i] ** 2 - casadi.sumsqr(X[:2, t] - centres[:, i])
            for t in range(1, T + 1)
            for i in range(obstacles)
        ]
        program = {"x": casadi.veccat(X, U), "p": casadi.veccat(start, goal, centres, radii)}
        program |= {"f": cost, "g": casadi.vertcat(X[:, 0] - start, *moves, *depths)}
        settings = {"tol": tolerance, "print_level": 0, "sb": "yes", "honor_original_bounds": "yes"}
        self.solver = casadi.nlpsol(
            "task", "ipopt", program, {"ipopt": settings | options, "print_time": False}
        )
        free = np.full(X.numel(), np.inf)
        self.bounds = {
            "lbx": np.r_[-free, np.tile(lower, T)],
            "ubx": np.r_[free, np.tile(upper, T)],
            "lbg": np.r_[np.zeros(X.numel()), np.full(len(depths), -np.inf)],
            "ubg": 0,
        }
        self.task, self.shape = task, (T, k)

    def solve(self, one, guess=None):
        """The inputs, whether IPOPT claims success, its iterations, the cost and the seconds."""
        states, inputs = guess or self.task.first_guess(one)
        guess = np.append(states, np.broadcast_to(inputs, self.shape))
        parameters = np.concatenate([np.ravel(part) for part in one])
        start = time.perf_counter()
        result = self.solver(x0=guess, p=parameters, **self.bounds)
        seconds, stats = time.perf_counter() - start, self.solver.stats()
        inputs = result["x"].full().ravel()[states.size :].reshape(self.shape)
        return inputs, stats["success"], stats["iter_count"], float(result["f"]), seconds


class IpoptLoop:
    """For a plant in closed loop. Each step starts from the last one's shifted solution."""

    def __init__(self, plant, tolerance, **options):
        T, n, k = plant.horizon, len(plant.start), len(plant.largest_input)
        X, U, aims = (casadi.SX.sym("v", *shape) for shape in ((n, T + 1), (k, T), (n, T + 1)))
        x, u, aim = ([casadi.vertsplit(own) for own in casadi.horzsplit(M)] for M in (X, U, aims))
        cost = sum(map(plant.cost, x, u, aim)) + plant.terminal_factor * plant.state_cost(
            x[T], aim[T]
        )
        rows = [
            casadi.vertcat(
                casadi.vertcat(*plant.move(casadi, x[t], u[t])) - X[:, t + 1],
                *plant.depths(x[t + 1]),
            )
            for t in range(T)
        ]
        program = {
            "x": casadi.veccat(X, U),
            "p": casadi.vec(aims),
            "f": cost,
            "g": casadi.vertcat(*rows),
        }
        settings = {"tol": tolerance, "print_level": 0, "sb": "yes"}
        self.cold, self.warm = (
            casadi.nlpsol("loop", "ipopt", program, {"ipopt": settings | own, "print_time": False})
            for own in ({}, options)
        )
        self.upper = np.r_[np.tile(plant.largest_state, T + 1), np.tile(plant.largest_input, T)]
        self.least_rows = np.tile(np.r_[np.zeros(n), np.full(len(plant.obstacles), -np.inf)], T)
        self.shapes = (T + 1, n), (T, k)

    def start(self, states, inputs):
        self.solver, self.guess = self.cold, {"x0": np.append(states, inputs)}

    def step(self, state, schedule):
        """The input, whether IPOPT claims success, its iterations and the seconds of its call."""
        (count, n), (T, k) = self.shapes
        bounds = {"lbx": np.r_[state, -self.upper[n:]], "ubx": np.r_[state, self.upper[n:]]}
        began = time.perf_counter()
        found = self.solver(**self.guess, **bounds, p=schedule.ravel(), lbg=self.least_rows, ubg=0)
        seconds, stats = time.perf_counter() - began, self.solver.stats()

        def shifted(vector, stages):
            by_time = vector.reshape(stages, -1)
            return np.append(by_time[1:], by_time[-1])

        x, on_x, on_rows = (found[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
        self.solver, self.guess = self.warm, {"lam_g0": shifted(on_rows, T)}
        for name, vector in (("x0", x), ("lam_x0", on_x)):
            self.guess[name] = np.r_[
                shifted(vector[: count * n], count), shifted(vector[count * n :], T)
            ]
        return x[count * n :][:k], stats["success"], stats["iter_count"], seconds
