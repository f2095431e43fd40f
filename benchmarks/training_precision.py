"""Steps that `train` leaves when its updates run in float64 and in float32."""

import argparse

import jax

import unrolled_qp as uq
from benchmarks.gradients import describe
from benchmarks.tables import print_header, print_row

# Each kind's policy, its options for `train`, and its families.
KINDS = {
    "smoothed": (
        uq.policies.Fast,
        {"loss": "log-error", "steps": 1000},
        ["double_integrator", "svm"],
    ),
    "deep": (uq.policies.DeepFlexQP, {"steps": 200, "batch_size": 8}, ["double_integrator"]),
}


def row(policy, options, family):
    problems, unseen = family(512, seed=0), family(256, seed=1)
    untrained = uq.Solver(uq.methods.FlexQP(), policy())
    cells = [describe(untrained, unseen)]
    for dtype in ("float64", "float32"):
        given = options | {"solver": untrained, "dtype": dtype, "progress": False}
        solvers = [uq.train(problems, seed=seed, **given) for seed in (0, 1)]
        cells.append(", ".join(describe(solver, unseen) for solver in solvers))
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS))
    kinds = parser.parse_args().only
    jax.config.update("jax_enable_x64", True)
    print_header(
        "Mean steps to 1e-6 in float64 on 256 unseen problems (share solved within 50), by seed.",
        ["kind", "family", "untrained", "float64", "float32"],
    )
    for kind in kinds:
        policy, options, names = KINDS[kind]
        for name in names:
            print_row([kind, name, *row(policy, options, getattr(uq.families, name))])
