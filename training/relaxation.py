"""Trains `relaxation-scalar/FAMILY` and `relaxation-vector/FAMILY`, for a fixed rho."""

import jax.numpy as jnp

import unrolled_qp as uq
from training.shipping import ship_kinds

DATA_SEED = 5_000_001

KINDS = ("relaxation-scalar", "relaxation-vector")
SIZES = {"random_qp": 50, "portfolio": 5, "lasso": 15, "svm": 6, "control": 20}
SIZES |= {"huber": 4, "equality_qp": 50}  # of OSQP's families, the paper leaves these out
PAPER_SIZES = {"random_qp": 250, "portfolio": 20, "lasso": 20, "svm": 20, "control": 100}

# The paper's loss watches the error, and misses the oscillations that hold up the residuals.
TRAINING = {"loss": "residual", "gradient": "smoothed", "learning_rate": 0.01, "steps": 250}
PAPER_TRAINING = {"learning_rate": 5e-5, "steps": 10_000, "batch_size": 16}  # 1000 epochs


def late_residual(path):
    """The "residual" loss over the last third of the steps."""
    path = path.equilibrated()
    squares = jnp.sum(path.residual**2, axis=1) + path.gap**2
    return jnp.log(squares[len(squares) * 2 // 3 :] + 1e-14).mean() / 2


# On these, what lowers the early residuals costs steps in the end.
OWN_TRAINING = {name: {"loss": late_residual, "depth": 400} for name in ("svm", "random_qp")}


def trained(kind, problems, adaptive_rho=False, **options):
    policy = uq.policies.Relaxation(per_row=kind == "relaxation-vector", adaptive_rho=adaptive_rho)
    untrained = uq.Solver(uq.methods.OSQP(), policy, budget=10_000)
    options = {"depth": 250, "batch_size": 4, "eps_abs": 1e-2} | options
    return uq.train(problems, solver=untrained, **options)


def recipe(kind, name, paper_budget=False, **options):
    count, size = (200, (SIZES | PAPER_SIZES)[name]) if paper_budget else (80, SIZES[name])
    problems = getattr(uq.families.osqp, name)(count, DATA_SEED, size=size, pattern_seed=DATA_SEED)
    training = PAPER_TRAINING if paper_budget else TRAINING | OWN_TRAINING.get(name, {})
    return trained(kind, problems, **training | options)


if __name__ == "__main__":
    ship_kinds(recipe, KINDS, SIZES, __doc__)
