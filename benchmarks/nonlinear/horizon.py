"""The time and memory of an SQP iteration, as the horizon grows. On one core."""

import benchmarks.one_core  # noqa: F401, I001

import dataclasses

import jax
import jax.numpy as jnp

import unrolled_qp as uq
from benchmarks.nonlinear.trajectories import members, seconds_for
from benchmarks.papers.common import TEST_SEED, command_line
from benchmarks.timing import print_header, print_row

HORIZONS, ITERATIONS = (50, 500, 5000), 8


def measure(name, horizon, count):
    """The same tasks take the same time, in finer steps."""
    task, share = getattr(uq.tasks, name), HORIZONS[0] / horizon
    control = dataclasses.replace(
        task.CONTROL,
        horizon=horizon,
        dynamics=lambda x, *rest: x + share * (task.CONTROL.dynamics(x, *rest) - x),
        cost=lambda *arguments: share * task.CONTROL.cost(*arguments),
    )

    def solve(one):
        states, inputs = task.first_guess(one)
        guess = jnp.linspace(states[0], states[-1], horizon + 1), inputs
        options = {"solver": f"fast/{name}", "eps_abs": 1e-2, "max_iter": ITERATIONS}
        found = control.solve(one.start, one, warm_start=guess, **options)
        return found.iterations, found.qp_iterations, found.inputs

    tasks = members(task.draw(count, TEST_SEED))
    program = jax.jit(solve).lower(tasks[0]).compile()
    iterations, steps = (sum(int(program(one)[i]) for one in tasks) for i in (0, 1))
    seconds = sum(seconds_for(program, one, budget=0.2) for one in tasks)
    return seconds / iterations, steps / iterations, program.memory_analysis().temp_size_in_bytes


if __name__ == "__main__":
    given = command_line(__doc__, ["vehicle", "quadrotor"], count=10, what="tasks").parse_args()
    print_header(
        f"Means over the first {ITERATIONS} iterations of {given.count} tasks",
        ["task", "horizon", "ms per iteration", "growth", "steps per QP", "MB of XLA's buffers"],
    )
    for name in given.tasks:
        last = None
        for horizon in HORIZONS:
            seconds, steps, memory = measure(name, horizon, given.count)
            growth = f"{seconds / last:.1f}" if last else ""
            cells = f"{1000 * seconds:.2f}", growth, f"{steps:.1f}", f"{memory / 1e6:.1f}"
            print_row([name, str(horizon), *cells])
            last = seconds
