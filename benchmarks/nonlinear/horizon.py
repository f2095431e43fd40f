"""The time and memory of an SQP iteration, as the horizon grows. On one core."""

import benchmarks.one_core  # noqa: F401, I001

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, command_line
from benchmarks.tables import print_header, print_row
from benchmarks.timing import members, seconds_for

ITERATIONS = 12
# Each with its horizon, and its time step as a share of the task's.
VARIANTS = {"as it is": (50, 1), "ten times as long": (500, 1), "ten times as fine": (500, 0.1)}


def measure(name, solver, horizon, share, count):
    task = getattr(uq.tasks, name)
    control = dataclasses.replace(
        task.CONTROL,
        horizon=horizon,
        dynamics=lambda x, *rest: x + share * (task.CONTROL.dynamics(x, *rest) - x),
        cost=lambda *arguments: share * task.CONTROL.cost(*arguments),
    )

    def solve(one):
        states, inputs = task.first_guess(one)
        # The task's guess at the same times, and after its end the last state.
        times = share * jnp.arange(horizon + 1)
        guess = (
            jax.vmap(jnp.interp, (None, None, 1), 1)(times, jnp.arange(len(states)), states),
            inputs,
        )
        options = {"solver": solver, "eps_abs": 1e-2, "max_iter": ITERATIONS}
        found = control.solve(one.start, one, warm_start=guess, **options)
        return found.iterations, found.qp_iterations, found.inputs

    tasks = members(task.draw(count, TEST_SEED))
    program = jax.jit(solve).lower(tasks[0]).compile()
    iterations, steps = np.sum([program(one)[:2] for one in tasks], axis=0)
    seconds = sum(seconds_for(program, one, budget=0.1) for one in tasks)
    return seconds / iterations, steps / iterations, program.memory_analysis().temp_size_in_bytes


if __name__ == "__main__":
    given = command_line(__doc__, ["vehicle", "quadrotor"], count=10, what="tasks").parse_args()
    print_header(
        f"Over the first {ITERATIONS} iterations of {given.count} tasks: ms per iteration, their "
        "ratio to the first column's,\nsteps per QP, and MB of XLA's buffers",
        ["task", "solver", *VARIANTS],
    )
    for name in given.tasks:
        for solver in (f"fast/{name}", "interior-point"):
            found = [measure(name, solver, *variant, given.count) for variant in VARIANTS.values()]
            cells = (
                f"{1000 * seconds:.2f} ({seconds / found[0][0]:.1f}), {steps:.0f}, {size / 1e6:.1f}"
                for seconds, steps, size in found
            )
            print_row([name, f"`{solver}`", *cells])
