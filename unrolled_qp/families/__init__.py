"""The nine problem families of Oshin et al., "Deep FlexQP", appendix G, at the paper's sizes.

Each is called as `family(count, seed=0)` and returns a batch. `Family.__call__` lists the options.
`families.osqp` and `families.large` hold more, which come in any size, as does `ill_conditioned`.
"""

from unrolled_qp.families import large as large
from unrolled_qp.families import osqp as osqp
from unrolled_qp.families.control import double_integrator, linear_ocp, oscillating_masses
from unrolled_qp.families.degenerate import ill_conditioned as ill_conditioned
from unrolled_qp.families.finance import portfolio
from unrolled_qp.families.fitting import huber, lasso, svm
from unrolled_qp.families.unstructured import random_qp, random_qp_eq

__all__ = [
    "double_integrator",
    "huber",
    "lasso",
    "linear_ocp",
    "oscillating_masses",
    "portfolio",
    "random_qp",
    "random_qp_eq",
    "svm",
]
