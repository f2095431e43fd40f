"""The time of a step in closed loop and of a first solve, as the horizon grows. On one core."""

import benchmarks.one_core  # noqa: F401, I001

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, command_line
from benchmarks.nonlinear.controllers import control_of
from benchmarks.nonlinear.plants import PLANTS
from benchmarks.nonlinear.receding import MODES, Ours, drive
from training.stretching import stretched
from benchmarks.tables import print_header, print_row
from benchmarks.timing import members, seconds_of

ITERATIONS = 12
# Each with its factor on the horizon, and that on the time step.
VARIANTS = {"as it is": (1, 1), "ten times as long": (10, 1), "ten times as fine": (10, 0.1)}


def in_closed_loop(plant, options, factor, share):
    """The seconds and the iterations of a step, over the same span of time."""
    plant = plant._replace(
        horizon=factor * plant.horizon,
        interval=share * plant.interval,
        steps=round(plant.steps / share),
        noise=np.sqrt(share) * plant.noise,
        terminal_factor=plant.terminal_factor / share,
    )
    controller, guess = Ours(control_of(plant), options), (plant.start, 0)
    drive(plant._replace(steps=2), controller, guess, TEST_SEED)
    _, iterations, seconds = drive(plant, controller, guess, TEST_SEED)[2].mean(axis=0)
    return seconds, iterations


def from_first_guess(task, solver, count, factor, share):
    """The seconds of an iteration, and the steps of its QP."""
    solve = stretched(task, factor * task.HORIZON, share)
    program = jax.jit(lambda one: solve(one, solver=solver, eps_abs=1e-2, max_iter=ITERATIONS))
    tasks, found = members(task.draw(count, TEST_SEED)), []
    jax.block_until_ready(program(tasks[0]))
    seconds = seconds_of(lambda: found.extend(jax.block_until_ready(program(one)) for one in tasks))
    iterations, steps = np.sum([(own.iterations, own.qp_iterations) for own in found], axis=0)
    return seconds / iterations, steps / iterations


def cells(measure, *arguments):
    found = [measure(*arguments, *variant) for variant in VARIANTS.values()]
    return [
        f"{1000 * seconds:.2f} ({seconds / found[0][0]:.1f}), {count:.1f}"
        for seconds, count in found
    ]


if __name__ == "__main__":
    given = command_line(
        __doc__, ["vehicle", "quadrotor", *PLANTS], count=10, what="tasks"
    ).parse_args()
    print_header(
        "In closed loop: ms per step (their ratio), and iterations", ["plant", "", *VARIANTS]
    )
    for name in filter(PLANTS.__contains__, given.tasks):
        for label in list(MODES)[:2]:
            print_row([name, label, *cells(in_closed_loop, PLANTS[name], MODES[label])])
    print_header(
        f"Over the first {ITERATIONS} iterations of {given.count} tasks: ms per iteration (their "
        "ratio), and steps per QP",
        ["task", "solver", *VARIANTS],
    )
    for name in (name for name in given.tasks if name not in PLANTS):
        for solver in (f"fast/{name}", "default", "interior-point"):
            row = cells(from_first_guess, getattr(uq.tasks, name), solver, given.count)
            print_row([name, f"`{solver}`", *row])
