"""The nine problem families of Oshin et al., "Deep FlexQP", appendix G, at the paper's sizes.

`families.osqp` and `families.large` hold more, which come in any size, as does `ill_conditioned`.
Each is called as `family(count, seed=0, **options)`, and returns a batch.

- `count`: the number of problems. With the same seed, a larger count only appends problems.
- `seed`: draws their values.
- `size`: only for the families that come in any size. Each says what it counts.
- `bounds="rows"`: simple bounds are rows of G, as in the paper. "box" makes them `lb` and `ub`.
- `shared_pattern=True`: all problems have the sparsity pattern of `pattern_seed`, whatever `seed`
  is. If not, each draws its own and the batch stores their union.
- `pattern_seed=0`: draws that pattern.
- `keep_infeasible=False`: a control problem that has no solution is drawn again.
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
