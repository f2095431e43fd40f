"""Trains `rlqp-scalar`, `rlqp-vector` and `interior-point-ppo` from untrained weights."""

import unrolled_qp as uq
from training.shipping import command_line, ship

DATA_SEED = 7_000_001

NAMES = ("rlqp-scalar", "rlqp-vector", "interior-point-ppo")
OSQP_SIZES = {"random_qp": 20, "equality_qp": 30, "control": 8}
OSQP_SIZES |= {"portfolio": 2, "lasso": 3, "huber": 2, "svm": 3}


def rlqp(per_row, seed):
    problems = [
        getattr(uq.families.osqp, name)(80, DATA_SEED, size=size, pattern_seed=DATA_SEED)
        for name, size in OSQP_SIZES.items()
    ]
    untrained = uq.Solver(uq.methods.OSQP(), uq.policies.RLQP(seed, per_row=per_row), budget=2000)
    return uq.train(problems, solver=untrained, seed=seed, steps=2000, batch_size=8, eps_abs=1e-5)


def interior_point(seed):
    problems = [
        uq.families.ill_conditioned(256, DATA_SEED + size, size=size, pattern_seed=DATA_SEED)
        for size in range(20, 31, 2)
    ]
    method, policy = uq.methods.RegularisedInteriorPoint(), uq.policies.LearnedDecay(seed)
    untrained = uq.Solver(method, policy, budget=300)
    return uq.train(problems, solver=untrained, seed=seed, steps=1800, batch_size=64)


def recipe(name, seed=0):
    return interior_point(seed) if name == NAMES[2] else rlqp(name == "rlqp-vector", seed)


if __name__ == "__main__":
    parser = command_line(__doc__)
    parser.add_argument("--solvers", nargs="+", choices=NAMES, default=NAMES)
    for name in parser.parse_args().solvers:
        ship(name, recipe(name))
