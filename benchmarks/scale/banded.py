"""How time and memory grow with the size of a banded problem."""

from benchmarks import one_core  # noqa: F401, I001

from benchmarks.common import command_line
from benchmarks.fresh_process import worker
from benchmarks.scale.measure import ours
from benchmarks.tables import print_header, print_row
from benchmarks.timing import ACCURACY

SIZES = (1000, 10_000, 100_000)


def report(name, count):
    last = None
    for size in SIZES:
        with worker() as process:
            job = name, None, ACCURACY, "banded", count, {"size": size, "bounds": "box"}
            run = process.submit(ours, *job).result()

        def grown(field, unit=1, run=run, last=last):
            value = getattr(run, field)
            return f"{unit * value:.3g}" + (
                f" ({value / getattr(last, field):.1f})" if last else ""
            )

        outcome = f"{run.solved:.0%}", f"{run.steps:.1f}"
        costs = grown("seconds", 1000), grown("working"), grown("peak")
        set_up = f"{run.lowering:.2f}", f"{run.compiling:.2f}"
        print_row([f"`{name}`", f"{size:,}", *outcome, *costs, *set_up])
        last = run


if __name__ == "__main__":
    solvers = ["default", "interior-point"]
    given = command_line(__doc__, solvers, count=8, what="solvers").parse_args()
    columns = ["solved", "steps", "ms", "working MB", "process GB", "analysis (s)", "compiling (s)"]
    print_header("In brackets is the ratio to the row above.", ["solver", "variables", *columns])
    for name in given.solvers:
        report(name, given.count)
