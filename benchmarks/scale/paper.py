"""Deep FlexQP's large portfolio and SVM problems to 1e-3, beside OSQP and PIQP."""

from benchmarks import one_core  # noqa: F401, I001

import functools

from benchmarks.cold_peers import osqp_for, piqp_for
from benchmarks.common import TOLERANCE, command_line
from benchmarks.fresh_process import worker
from benchmarks.scale.measure import ours, theirs
from benchmarks.tables import print_header, print_row

# The multistage solver takes over ten times as long, and condensing dense equalities fills it all.
PIQP_KKT_SOLVERS = ("sparse_ldlt", "sparse_ldlt_ineq_cond")


def with_osqp(problem, tolerance):
    solve = osqp_for(problem, tolerance, 0, seconds=600)
    return lambda: solve()[1:]


def with_piqp(kkt_solver, problem, tolerance):
    solve = piqp_for(problem, tolerance, 0, kkt_solver)
    return lambda: solve()[1:]


def compare(family, count):
    def run(function, *arguments, bounds="rows"):
        with worker() as process:
            job = *arguments, TOLERANCE, family, count, {"bounds": bounds}
            return process.submit(function, *job).result()

    of_piqp = (
        run(theirs, functools.partial(with_piqp, option), bounds="box")
        for option in PIQP_KKT_SOLVERS
    )
    peers = {"OSQP": run(theirs, with_osqp), "PIQP": min(of_piqp, key=lambda run: run.seconds)}

    def show(name, path, result):
        figures = f"{result.solved:.0%}", f"{result.steps:.1f}", f"{result.seconds:.3g}"
        gains = (f"{peer.seconds / result.seconds:.3g}" for peer in peers.values())
        print_row([family, name, path, *figures, *gains, f"{result.peak:.2f}"])

    for name, result in peers.items():
        show(name, "direct", result)
    tuned = f"fast/large_{family}", f"deep-flexqp/large_{family}"
    for name in (*tuned, "default"):
        show(f"`{name}`", "direct", run(ours, name, None))
        show(f"`{name}`", "CG", run(ours, name, "cg"))
    for name in (f"fast/{family}", f"deep-flexqp/{family}", "interior-point"):
        show(f"`{name}`", "direct", run(ours, name, None))


if __name__ == "__main__":
    given = command_line(__doc__, ["portfolio", "svm"], count=8).parse_args()
    columns = ["solved", "steps", "seconds", "against OSQP", "against PIQP", "GB"]
    print_header(f"Means over {given.count} problems.", ["family", "solver", "path", *columns])
    for family in given.families:
        compare(family, given.count)
