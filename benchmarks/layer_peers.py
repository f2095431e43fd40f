"""qpax, Moreau and cvxpylayers as differentiable layers, for problems with bounds as rows.

Each makes a `Layer` for the sizes and patterns of one `uq.QP`. It imports its package only then,
since a peer may be missing.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from unrolled_qp.problem.sparse import as_sparse, stack_rows


class Layer(NamedTuple):
    convert: Callable  # from one `uq.QP` to the layer's own data; not timed
    solve: Callable  # from a batch of that data to x
    can_jit: bool = True


class Contestant(NamedTuple):
    package: str
    count: int  # problems in a batch
    make_layer: Callable
    dtype: type = np.float64


QPAX_METHODS = {"explicit": {"backend": "e"}, "implicit": {"backend": "i", "max_iter": 50}}


def with_qpax(model, tolerance=1e-6, **options):
    import qpax

    def convert(qp):
        return _dense(qp.P), qp.q, _dense(qp.A), qp.b, _dense(qp.G), qp.h

    def solve(data):
        # It differentiates where slack times multiplier is kappa. The default, 1e-3, smooths.
        return qpax.solve_qp_primal(*data, solver_tol=tolerance, target_kappa=1e-9, **options)

    return Layer(convert, jax.vmap(solve))


def with_moreau(model, method):
    """At its default tolerance: 1e-6 would save under a tenth of the time, and cost digits."""
    import moreau
    import moreau.jax

    def rows(qp):
        return stack_rows(as_sparse(qp.A), as_sparse(qp.G))

    def convert(qp):
        return as_sparse(qp.P).values, rows(qp).values, qp.q, jnp.r_[qp.b, qp.h]

    def csr(pattern):
        return np.searchsorted(pattern.rows, np.arange(pattern.shape[0] + 1)), pattern.columns

    exact = moreau.IPMSettings(diff_method="exact")
    solver = moreau.jax.Solver(
        len(model.q),
        len(model.b) + len(model.h),
        *csr(as_sparse(model.P).pattern),
        *csr(rows(model).pattern),
        moreau.Cones(num_zero_cones=len(model.b), num_nonneg_cones=len(model.h)),
        moreau.Settings(solver=method, device="cpu", ipm_settings=exact),
    )
    return Layer(convert, jax.vmap(lambda data: solver.solve(*data).x))


def with_cvxpylayers(model):
    """Its default engine, diffcp, takes P only as a factor, and cannot be compiled."""
    import cvxpy
    from cvxpylayers.jax import CvxpyLayer

    x = cvxpy.Variable(len(model.q))
    parameters = []

    def vector(size):
        parameters.append(cvxpy.Parameter(size))
        return parameters[-1]

    def times_x(rows, columns, height):
        # A dense matrix parameter would hide the sparsity from the solver.
        entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
        sums = scipy.sparse.csr_array(entries, (height, len(rows)))
        return sums @ cvxpy.multiply(vector(len(rows)), x[columns])

    def excess(matrix):
        pattern = as_sparse(matrix).pattern
        return times_x(pattern.rows, pattern.columns, pattern.shape[0]) - vector(pattern.shape[0])

    # The families' P are made of full blocks, so a factor needs no other entries.
    stored = as_sparse(model.P).pattern
    is_upper = stored.rows <= stored.columns
    upper = stored.rows[is_upper], stored.columns[is_upper]
    cost = cvxpy.sum_squares(times_x(*upper, x.size)) / 2 + vector(x.size) @ x
    constraints = [excess(model.G) <= 0] + ([excess(model.A) == 0] if len(model.b) else [])
    problem = cvxpy.Problem(cvxpy.Minimize(cost), constraints)
    # With the defaults, SCS and LSQR, the gradients of several families have no right digit.
    options = {
        "solve_method": "Clarabel",
        "mode": "dense",
        "n_jobs_forward": 1,
        "n_jobs_backward": 1,
    }
    layer = CvxpyLayer(problem, parameters, [x], solver_args=options)

    def convert(qp):
        data = _factor(_dense(qp.P))[upper], qp.q, as_sparse(qp.G).values, qp.h
        return (*data, as_sparse(qp.A).values, qp.b) if len(qp.b) else data

    return Layer(convert, lambda data: layer(*data)[0], can_jit=False)


def _dense(matrix):
    return as_sparse(matrix).todense()


def _factor(P):
    """The upper triangular F with F'F = P, for a P that is definite but for rows of zeros."""
    unused = jnp.diag(jnp.diag(P) == 0)
    return jnp.linalg.cholesky(P + unused).T - unused


# Where a peer has two methods, neither is the better one on every family.
# Moreau's "auto" is an active-set method up to 500 variables. On three families it stops at its
# limit of steps, by which time it has taken several times as long as the IPM.
LAYER_PEERS = {
    "qpax explicit": Contestant("qpax", 8, partial(with_qpax, **QPAX_METHODS["explicit"])),
    "qpax implicit": Contestant("qpax", 8, partial(with_qpax, **QPAX_METHODS["implicit"])),
    "Moreau auto": Contestant("moreau", 32, partial(with_moreau, method="auto")),
    "Moreau IPM": Contestant("moreau", 32, partial(with_moreau, method="ipm")),
    "cvxpylayers": Contestant("cvxpylayers", 4, with_cvxpylayers),
}
