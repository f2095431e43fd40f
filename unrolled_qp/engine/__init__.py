"""Running a solver: `solve`, `solve_batch`, `unroll` and `QPLayer`."""

import sys

from unrolled_qp.solvers import record, solver

# Released programs and their pickles know these modules by the names below.
sys.modules |= {f"{__name__}.record": record, f"{__name__}.solver": solver}
