"""The comparison in Bertoncini et al., "Reinforcement learning for online hyperparameter tuning in
convex quadratic programming", sections 4.2 and 4.4.
"""

import itertools

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, command_line
from benchmarks.papers import seeds
from benchmarks.papers.counts import count_steps
from benchmarks.tables import print_header, print_row

EPS_ABS = 1e-6
MAX_ITER = 25 * 25  # the paper's most subproblems, each with its most steps
COMBINATIONS = [(0.15, y, z) for y, z in itertools.product((0.1, 0.15, 0.2), repeat=2)]

# The sizes, the share of `count` drawn at each, and the range of P's condition.
SETS = {
    "validation": ((21, 24, 27, 30), 1, (1e15, 1e20)),
    "worse-conditioned": ((21, 24, 27, 30), 1, (1e30, 1e40)),
    "larger": ((200, 300), 1 / 32, (1e15, 1e20)),
}


class Factors(uq.policies.Policy):
    """`FixedDecay`, with the factors as weights so that all combinations share a compilation."""

    method = uq.methods.RegularisedInteriorPoint
    decay: jax.Array

    def __call__(self, observation, carry):
        return self.method.Parameters(self.decay), None


def problems(name, count):
    sizes, share, condition = SETS[name]
    options = {"condition": condition, "pattern_seed": TEST_SEED}
    count = max(round(share * count), 1)
    return [uq.families.ill_conditioned(count, TEST_SEED + n, size=n, **options) for n in sizes]


def compare(names, count, learned):
    columns = ["set", "problems", "best of the nine", "its steps", "worst", "all 0.05"]
    title = f"Mean Newton steps to {EPS_ABS:g} (problems unsolved after {MAX_ITER}, if any)."
    print_header(title, [*columns, "`interior-point-ppo`", "unsolved", "`interior-point`"])
    for name in names:
        batches = problems(name, count)

        def counts(solver, batches=batches):
            return count_steps(solver, batches, EPS_ABS, MAX_ITER, slope_rules=False)

        def fixed(decay):
            return counts(uq.Solver(Factors.method(), Factors(np.array(decay))))

        nine = {decay: fixed(decay) for decay in COMBINATIONS}
        best, *_, worst = sorted(nine, key=lambda decay: nine[decay].steps.sum())
        ours = [counts(solver) for solver in learned]
        rivals = map(cell, (nine[best], nine[worst], fixed((0.05,) * 3)))
        steps = seeds.spread_cell([found.steps.mean() for found in ours])
        unsolved = seeds.spread_cell([(~found.is_solved).sum() for found in ours], digits=0)
        usual = cell(counts("interior-point"))
        print_row([name, len(ours[0].steps), best, *rivals, steps, unsolved, usual])
    print(
        "\nThe paper: a modest gain on the validation set, with robustness in the upper range of "
        "the nine.\nAt ten times the size, the policy is the fastest on most problems."
    )


def cell(found):
    unsolved = (~found.is_solved).sum()
    return f"{found.steps.mean():.1f}" + (f" ({unsolved})" if unsolved else "")


if __name__ == "__main__":
    parser = command_line(__doc__, SETS, count=512, what="sets")
    seeds.add_option(parser)
    given = parser.parse_args()
    compare(given.sets, given.count, seeds.three_seeds("interior-point-ppo", given.weights))
