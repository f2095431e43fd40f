"""Fine-tunes `KIND/portfolio` and `KIND/svm` into `KIND/large_portfolio` and `KIND/large_svm`."""

import unrolled_qp as uq
from training.fast import DATA_SEED
from training.shipping import ship_kinds

# The paper takes 500 updates of one problem, ten steps deep.
KINDS = {
    "fast": {"steps": 300, "batch_size": 4, "depth": 16, "learning_rate": 0.007},
    "deep-flexqp": {"steps": 200, "batch_size": 2, "depth": 14, "learning_rate": 0.001},
}
PAPER = {"steps": 500, "batch_size": 1, "depth": 10}


def recipe(kind, name, paper_budget=False):
    small = name.removeprefix("large_")
    problems = getattr(uq.families.large, small)(100, DATA_SEED, pattern_seed=DATA_SEED)
    options = KINDS[kind] | (PAPER if paper_budget else {})
    return uq.train(problems, solver=f"{kind}/{small}", eps_abs=1e-3, **options)


if __name__ == "__main__":
    ship_kinds(recipe, KINDS, ["large_portfolio", "large_svm"], __doc__)
