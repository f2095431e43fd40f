"""Trains `deep-flexqp/FAMILY` and the three kinds of `deep-osqp/FAMILY` from untrained weights."""

import unrolled_qp as uq
from training.fast import in_forms
from training.shipping import ship_kinds

DATA_SEED = 6_000_001

# Each kind's variant of DeepOSQP, its budget of steps, and how it trains. One rho for all rows
# takes hundreds of steps, over which backpropagation's gradient is the poorer one.
KINDS = {
    "deep-flexqp": (None, 50, {"depth": 16}),
    "deep-osqp": ("scalar", 2000, {"depth": 120, "gradient": "smoothed", "learning_rate": 0.01}),
    "deep-osqp-rlqp": ("rlqp", 100, {"depth": 20}),
    "deep-osqp-improved": ("improved", 100, {"depth": 20}),
}


def recipe(kind, name, paper_budget=False, network=None, forms=("rows", "box"), **options):
    """`network`, `forms` and the `options` for `train` are there for the ablations."""
    variant, budget, training = KINDS[kind]
    if variant:
        method = uq.methods.OSQP()
        policy = uq.policies.DeepOSQP(variant=variant, network=network or "mlp")
        forms = ["rows"]  # ADMM treats a bound as a row anyway
    else:
        method, policy = uq.methods.FlexQP(), uq.policies.DeepFlexQP(network=network or "lstm")

    count, size = 500, {"steps": 600, "batch_size": 8}
    if paper_budget:  # 500 epochs over the paper's count, which leaves out the held-out problems
        seen = 2000 if name.startswith("random_qp") else 500
        count, size = seen + min(seen // 4, 256), {"steps": 500 * seen // 50, "batch_size": 50}
    batches = in_forms(name, count, DATA_SEED, forms)
    untrained = uq.Solver(method, policy, budget=budget)
    return uq.train(batches, solver=untrained, eps_abs=1e-3, **(training | size | options))


if __name__ == "__main__":
    ship_kinds(recipe, KINDS, uq.families.__all__, __doc__)
