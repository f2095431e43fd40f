"""The PAC-Bayes bounds of Oshin et al., "Deep FlexQP", section 4.3 and appendix L.

Beside them are Chernoff's bounds for the same solvers with fixed weights.
"""

import jax
import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, TOLERANCE, command_line
from benchmarks.tables import print_header, print_row
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.learn.losses import log_residuals
from unrolled_qp.learn.measure import Measure

SAMPLE_SEED, PILOT_SEED = 12, 14
MAX_ITER = 30
OF_THE_PAPER, PAPERS_PRIOR = ("lasso", "oscillating_masses"), "deep-flexqp/random_qp_eq"


def mean_losses(solver, batch, depth):
    """Equation 14 with the gap, at the start and after each step."""
    measure = Measure(log_residuals, depth)
    return measure.of_each(solver, Examples(batch, None), jax.random.key(1)).mean(axis=0)


def depth_for(prior, family):
    """The first step at which the prior's loss is below 0.1, on problems of their own.

    Much later, every solver's loss is zero, and no bound can tell them apart.
    """
    is_low = mean_losses(prior, family(64, PILOT_SEED), MAX_ITER) < 0.1
    return int(is_low.argmax()) if is_low.any() else MAX_ITER


def certified(prior, sample, updates, **options):
    """The posterior that training on the bound gives, and its certificate."""
    solver = uq.train(sample, solver=prior, steps=updates, batch_size=8, progress=False, **options)
    return solver, uq.certify(solver, sample, max_iter=MAX_ITER, eps_abs=TOLERANCE, **options)


def with_fixed_weights(families, count):
    print_header(
        f"Chernoff's bounds at 99% confidence from the same {count} problems.",
        ["family", "weights", "depth", "loss bound", "sample's loss", "solved, certified"],
    )
    pairs = [(name, f"deep-flexqp/{name}") for name in families]
    for name, weights in pairs + [(f, PAPERS_PRIOR) for f in families if f in OF_THE_PAPER]:
        family, solver = getattr(uq.families, name), uq.load_solver(weights)
        options = {"depth": depth_for(solver, family), "max_iter": MAX_ITER, "eps_abs": TOLERANCE}
        bound = uq.certify(solver, family(count, SAMPLE_SEED), **options)
        losses = (f"{loss:.3f}" for loss in (bound.loss_bound, bound.sample_loss))
        print_row([name, f"`{weights}`", bound.depth, *losses, f"{1 - bound.failure_bound:.1%}"])


def on_each_family(families, count, updates):
    print_header(
        f"Bounds at 99% confidence from {count} problems, beside {count} fresh ones. The loss is "
        f"equation 14\nwith the gap. Solved means to {TOLERANCE:g} within {MAX_ITER} steps.",
        ["family", "depth", "KL", "loss bound", "fresh", "`flexqp`", "solved, certified", "fresh"],
    )
    for name in families:
        family, prior = getattr(uq.families, name), uq.load_solver(f"deep-flexqp/{name}")
        sample, fresh = family(count, SAMPLE_SEED), family(count, TEST_SEED)
        depth = depth_for(prior, family)
        solver, bound = certified(prior.stochastic(), sample, updates, depth=depth)
        measured = (mean_losses(s, fresh, depth)[-1] for s in (solver, uq.load_solver("flexqp")))
        options = {"eps_abs": TOLERANCE, "eps_rel": 0, "max_iter": MAX_ITER, "fallback": False}
        status = uq.solve_batch(fresh, solver, **options, key=jax.random.key(2)).status
        losses = (f"{loss:.3f}" for loss in (bound.loss_bound, *measured))
        shares = (
            f"{s:.1%}" for s in (1 - bound.failure_bound, np.mean(status == uq.Status.SOLVED))
        )
        print_row([name, str(depth), f"{bound.divergence:.1f}", *losses, *shares])


def with_the_papers_prior(families, count, updates):
    print_header(
        "From the paper's prior, which is trained on random_qp_eq. Each entry is the bound, and "
        "the sample's loss.",
        ["family", "depth", "equation 13, trained", "equation 14, prior", "equation 14, trained"],
    )
    mean = uq.load_solver(PAPERS_PRIOR)
    for name in families:
        family, prior = getattr(uq.families, name), mean.stochastic()
        sample, depth = family(count, SAMPLE_SEED), depth_for(mean, family)
        bounds = (
            certified(prior, sample, updates, depth=depth, loss="progress")[1],
            uq.certify(prior, sample, depth=depth),
            certified(prior, sample, updates, depth=depth)[1],
        )
        print_row([name, str(depth), *(f"{b.loss_bound:.3f}, {b.sample_loss:.2g}" for b in bounds)])
    print("\nThe paper: the bound on equation 13 is uninformative, and that on equation 14 is not.")


if __name__ == "__main__":
    parser = command_line(__doc__, uq.families.__all__, count=1000)
    parser.add_argument("--updates", type=int, default=100, help="of each posterior")
    parser.add_argument("--only-chernoff", action="store_true", help="train no posteriors")
    given = parser.parse_args()
    with_fixed_weights(given.families, given.count)
    if not given.only_chernoff:
        on_each_family(given.families, given.count, given.updates)
        of_the_paper = [name for name in given.families if name in OF_THE_PAPER]
        with_the_papers_prior(of_the_paper, given.count, given.updates)
