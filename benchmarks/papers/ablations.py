"""LSTM against MLP, and the losses: Oshin et al., "Deep FlexQP", appendices M and N.

Each entry trains Deep FlexQP from untrained weights, by the shipped recipe with bounds as rows.
"""

import jax.numpy as jnp
import numpy as np

import unrolled_qp as uq
from benchmarks.common import TEST_SEED, TOLERANCE, command_line
from benchmarks.tables import print_header, print_row, result_cell
from training.deep import recipe


def without_gap(path):
    """The "residual" loss without the duality gap, so with nothing for complementarity."""
    return jnp.log(jnp.sum(path.equilibrated().residual[1:] ** 2, axis=1) + 1e-14).mean() / 2


VARIANTS = {
    "LSTM, log error": {},
    "MLP, log error": {"network": "mlp"},
    "LSTM, equation 11": {"loss": "primal"},
    "LSTM, equation 12": {"loss": "primal-dual"},
    "LSTM, residual": {"loss": "residual"},
    "LSTM, residual without gap": {"loss": without_gap},
    "LSTM, natural residual": {"loss": "natural-residual"},
}
STEPS = 10


def describe(name, batch, **options):
    solver = recipe("deep-flexqp", name, forms=["rows"], progress=False, **options)
    found = uq.evaluate({"trained": solver}, batch, eps_abs=TOLERANCE, max_iter=100)
    residual = np.median(found.residuals("trained", STEPS)[:, -1])
    return f"{result_cell(found['trained'])}, {residual:.0e}"


if __name__ == "__main__":
    parser = command_line(__doc__, ["random_qp_eq", "double_integrator", "svm"], count=256)
    parser.add_argument("--paper-budget", action="store_true", help="500 epochs")
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    given = parser.parse_args()
    print_header(
        f"Mean steps to {TOLERANCE:g} (share solved within 100), median residual at step {STEPS}.",
        ["family", *given.variants],
    )
    for name in given.families:
        batch, budget = getattr(uq.families, name)(given.count, TEST_SEED), given.paper_budget
        cells = (describe(name, batch, paper_budget=budget, **VARIANTS[v]) for v in given.variants)
        print_row([name, *cells])
    print(
        "\nThe paper: the LSTM helps most on svm, lasso, huber and oscillating_masses. Equation 12 "
        "beats\nequation 11 on all but oscillating_masses, though the two stay comparable."
    )
