"""Tables I and II of Lin, Goulart and Furieri, "Learning Over-Relaxation Policies for ADMM"."""

import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, command_line, geometric_mean
from benchmarks.tables import print_header, print_row
from training.relaxation import DATA_SEED, KINDS, SIZES, TRAINING, recipe, trained

# The paper's mean steps of OSQP, the scalar policy and the vector policy, by `adaptive_rho`.
PAPER = {
    False: {
        "random_qp": (321.53, 263.34, 269.56),
        "portfolio": (454.64, 372.95, 373.13),
        "lasso": (203.39, 172.64, 172.44),
        "svm": (654.10, 547.07, 545.49),
        "control": (1331.41, 1096.20, 1092.95),
        "mpc": (890.7, 733.4, 730.9),
    },
    True: {
        "random_qp": (321.53, 262.92, 268.41),
        "portfolio": (272.30, 233.58, 251.16),
        "lasso": (175.58, 175.62, 180.09),
        "svm": (346.32, 341.45, 343.53),
        "control": (127.48, 126.86, 140.13),
        "mpc": (141.4, 133.5, 126.5),
    },
}
LARGER = 4  # times the size that is trained on


def mpc(count, seed):
    """One plant, from starts at which its problem is feasible."""
    size = SIZES["control"]
    plant, rng = uq.families.osqp.control(1, TEST_SEED, size=size)[0], np.random.default_rng(seed)
    b = np.zeros((4 * count, plant.b.size))
    b[:, :size] = rng.uniform(-0.5, 0.5, (len(b), size)) * np.asarray(plant.h)[None, :size]
    batch = uq.stack([plant] * len(b)).replace(b=b)
    return batch[np.asarray(uq.solve_batch(batch).status == uq.Status.SOLVED)][:count]


def learned(name, adaptive_rho):
    """The shipped solvers where there are any. The others are trained here."""
    options = {"adaptive_rho": adaptive_rho, "progress": False}
    if adaptive_rho:
        options["depth"] = 150  # since it takes fewer steps
    if name == "mpc":
        return [trained(kind, mpc(80, DATA_SEED), **TRAINING, **options) for kind in KINDS]
    return [recipe(kind, name, **options) if adaptive_rho else f"{kind}/{name}" for kind in KINDS]


def test_batches(name, count):
    if name == "mpc":
        return {SIZES["control"]: mpc(count, TEST_SEED)}
    sizes = SIZES[name], LARGER * SIZES[name]
    return {size: getattr(uq.families.osqp, name)(count, TEST_SEED, size=size) for size in sizes}


def table(families, count, adaptive_rho):
    print_header(
        f"{'Adaptive' if adaptive_rho else 'Fixed'} rho: OSQP's mean steps by its own test on "
        f"{count} problems, and the share that each saves.",
        ["family", "size", "OSQP", "alpha = 1.95", "scalar", "vector", "the paper's two"],
    )
    rules = (uq.policies.OSQPRule(alpha=alpha, adaptive_rho=adaptive_rho) for alpha in (1.6, 1.95))
    constants, ratios = [uq.Solver(uq.methods.OSQP(), rule) for rule in rules], []
    for name in families:
        solvers = dict(enumerate(constants + learned(name, adaptive_rho)))
        osqp, *learned_there = PAPER[adaptive_rho].get(name, [1])
        for size, batch in test_batches(name, count).items():
            found = uq.evaluate(solvers, batch, eps_rel=1e-3, max_iter=50_000, test="osqp")
            steps = np.array([result.steps.mean() for result in found.values()])
            ratios.append(steps[1:] / steps[0])
            unsolved = sum((~result.is_solved).sum() for result in found.values())
            label = f"{name} ({unsolved} runs unsolved)" if unsolved else name
            of_paper = ", ".join(saved(np.divide(learned_there, osqp)))
            print_row([label, str(size), f"{steps[0]:.0f}", *saved(ratios[-1]), of_paper])
    print_row(["geometric mean", "", "", *saved(geometric_mean(ratios)), ""])


def saved(ratios):
    return [f"{1 - ratio:.1%}" for ratio in ratios]


if __name__ == "__main__":
    parser = command_line(__doc__, PAPER[False], count=32)
    parser.add_argument("--rho", nargs="+", choices=["fixed", "adaptive"])
    given = parser.parse_args()
    for rho in given.rho or ["fixed", "adaptive"]:
        table(given.families, given.count, adaptive_rho=rho == "adaptive")
