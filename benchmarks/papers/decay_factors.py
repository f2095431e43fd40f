"""How much any choice of decay factors could save in the interior-point method of Bertoncini et al.

It tries constants beyond the policy's range, and searches for the best schedule within it.
"""

import jax
import jax.numpy as jnp
import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, command_line
from benchmarks.papers.counts import chunks_of, count_steps
from benchmarks.papers.interior_point_ppo import EPS_ABS, MAX_ITER, SETS, cell, problems
from benchmarks.tables import print_header, print_row

CONSTANTS = (0.2, 0.1, 0.05, 0.02, 1e-2, 1e-4, 1e-13)  # the last is at the least weights at once
LEAST, MOST = 0.05, 0.95
SEARCH_SEED = 1000
_SCHEDULE = 5, 3  # the decisions and their factors
_CANDIDATES, _ELITE, _SEARCH_MAX_ITER = 20, 5, 100


class Schedule(uq.policies.Policy):
    """Three factors for each of the first decisions. Later ones repeat the last."""

    method = uq.methods.RegularisedInteriorPoint
    factors: jax.Array

    def init(self, observation):
        return jnp.int32(0)

    def __call__(self, observation, decisions):
        decay = self.factors[jnp.minimum(decisions, len(self.factors) - 1)]
        return self.method.Parameters(decay), decisions + observation.is_between_subproblems


def counts(factors, batches, max_iter=MAX_ITER):
    solver = uq.Solver(Schedule.method(), Schedule(np.full(_SCHEDULE, factors)))
    return count_steps(solver, batches, EPS_ABS, max_iter, slope_rules=False)


def searched_schedule(count, generations):
    """The cross-entropy method, with new problems of the test set's patterns in each generation."""

    def factors(shares):
        return LEAST * (MOST / LEAST) ** np.clip(shares, 0, 1)

    rng, sizes = np.random.default_rng(SEARCH_SEED), SETS["validation"][0]
    mean, std = np.full(_SCHEDULE, 0.1), np.full(_SCHEDULE, 0.4)
    for generation in range(generations):
        options = {"size": sizes[generation % len(sizes)], "pattern_seed": TEST_SEED}
        batch = uq.families.ill_conditioned(count, SEARCH_SEED + generation, **options)
        candidates = rng.normal(mean, std, (_CANDIDATES, *_SCHEDULE))
        steps = [counts(factors(c), batch, _SEARCH_MAX_ITER).steps.sum() for c in candidates]
        elite = candidates[np.argsort(steps)[:_ELITE]]
        mean, std = 0.3 * mean + 0.7 * elite.mean(axis=0), 0.7 * std + 0.3 * elite.std(axis=0)
    return factors(mean)


if __name__ == "__main__":
    parser = command_line(__doc__, ["validation"], count=512, what="sets")
    parser.add_argument("--generations", type=int, default=12, help="of the search")
    given = parser.parse_args()
    size = max(given.count // 4, 1)  # one for all calls, which then share their compilations
    schedule = searched_schedule(size, given.generations)
    print(f"The best schedule found:\n{schedule.round(3)}")
    title = f"Mean Newton steps to {EPS_ABS:g} (problems unsolved after {MAX_ITER}, if any)."
    print_header(title, ["set", *(f"all {factor:g}" for factor in CONSTANTS), "that schedule"])
    for name in given.sets:
        batches = [part for batch in problems(name, given.count) for part in chunks_of(batch, size)]
        print_row([name, *(cell(counts(f, batches)) for f in (*CONSTANTS, schedule))])
