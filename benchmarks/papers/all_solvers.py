"""Every built-in solver on the nine families: share solved, steps, factorisations and time."""

from benchmarks import one_core  # noqa: F401, I001

import sys

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, TOLERANCE, command_line, geometric_mean
from benchmarks.papers.counts import count_steps
from benchmarks.tables import print_header, print_row
from benchmarks.timing import best_time
from unrolled_qp.solvers.catalogue import builtin_names

MAX_ITER = 4000
KINDS = tuple(dict.fromkeys(name.split("/")[0] for name in builtin_names()))

# The relaxation policies are trained on OSQP's families.
NEAREST = {"random_qp_eq": "random_qp"} | dict.fromkeys(
    ("linear_ocp", "double_integrator", "oscillating_masses"), "control"
)


def name_for(kind, family):
    names = kind, f"{kind}/{family}", f"{kind}/{NEAREST.get(family)}"
    return next(name for name in names if name in builtin_names())


def measure(name, batch):
    """The counts are the solver's own. The time is that of `solve_batch`, with any fallback."""

    def solve():
        return jax.device_get(uq.solve_batch(batch, name, eps_abs=TOLERANCE, eps_rel=0))

    counts = count_steps(name, batch, TOLERANCE, MAX_ITER)
    assert (solve().status == uq.Status.SOLVED).all()
    seconds = best_time(solve, budget=0.3) / len(batch)
    return *(count.mean() for count in counts), 1e3 * seconds


def compare(families, count, kinds):
    batches = {family: getattr(uq.families, family)(count, TEST_SEED) for family in families}
    rows = {}
    for kind in kinds:
        rows[kind] = np.array([measure(name_for(kind, f), batch) for f, batch in batches.items()])
        for family, figures in zip(families, rows[kind], strict=True):
            print(kind, family, *(f"{v:.3g}" for v in figures), file=sys.stderr, flush=True)

    title = f"To {TOLERANCE:g}, on {count} problems of each family. Geometric means of their means."
    print_header(title, ["solver", "solved", "worst family", "steps", "factorisations", "ms"])
    for kind in sorted(rows, key=lambda kind: geometric_mean(rows[kind][:, 3])):
        shares, (steps, factorisations, ms) = rows[kind][:, 0], geometric_mean(rows[kind][:, 1:])
        solved = f"{shares.mean():.1%}", f"{shares.min():.0%}"
        print_row([f"`{kind}`", *solved, f"{steps:.1f}", f"{factorisations:.1f}", f"{ms:.3g}"])


if __name__ == "__main__":
    parser = command_line(__doc__, uq.families.__all__, count=32)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    given = parser.parse_args()
    compare(given.families, given.count, given.kinds)
