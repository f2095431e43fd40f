"""PIQP, Clarabel and OSQP on one sparse problem from nothing, set-up included.

Each takes sparse `Arrays`, the two tolerances and a time limit, and returns its claim and answer.
"""

import clarabel
import numpy as np
import osqp
import piqp
import scipy.sparse

from benchmarks.accuracy import Answer
from benchmarks.peers import new_piqp
from benchmarks.ranges import answer_from, as_ranges, upper_triangle

SOLVED, INFEASIBLE, UNBOUNDED, NO_CLAIM = "SOLVED", "INFEASIBLE", "UNBOUNDED", "no claim"


def with_piqp(p, eps_abs, eps_rel, seconds):
    return piqp_for(p, eps_abs, eps_rel)()[:2]


def piqp_for(p, eps_abs, eps_rel, kkt_solver="sparse_ldlt"):
    """Only the set-up. The function that it gives returns the claim, the answer and the steps."""
    solver = new_piqp(kkt_solver, eps_abs, eps_rel)
    is_bounded = np.isfinite(p.h_lower) | np.isfinite(p.h)  # it warns of a free row
    G = p.G[is_bounded].tocsc()
    solver.setup(
        upper_triangle(p.P), p.q, p.A, p.b, G, p.h_lower[is_bounded], p.h[is_bounded], p.lb, p.ub
    )
    claims = {
        piqp.PIQP_SOLVED: SOLVED,
        piqp.PIQP_PRIMAL_INFEASIBLE: INFEASIBLE,
        piqp.PIQP_DUAL_INFEASIBLE: UNBOUNDED,
    }

    def solve():
        claim, r, z = claims.get(solver.solve(), NO_CLAIM), solver.result, np.zeros(len(p.h))
        z[is_bounded] = r.z_u - r.z_l
        return claim, Answer(r.x.copy(), r.y.copy(), z, r.z_bu - r.z_bl), r.info.iter

    return solve


def with_clarabel(p, eps_abs, eps_rel, seconds):
    C, lower, upper = as_ranges(p)
    fixed = lower == upper
    above, below = np.isfinite(upper) & ~fixed, np.isfinite(lower) & ~fixed
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, seconds, 1
    settings.tol_feas, settings.tol_gap_abs, settings.tol_gap_rel = eps_abs, eps_abs, eps_rel
    result = clarabel.DefaultSolver(
        upper_triangle(p.P),
        p.q,
        scipy.sparse.vstack([C[fixed], C[above], -C[below]], format="csc"),
        np.r_[upper[fixed], upper[above], -lower[below]],
        [clarabel.ZeroConeT(fixed.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())],
        settings,
    ).solve()
    v = np.zeros(len(lower))
    v[fixed], v[above], at_lower = np.split(result.z, np.cumsum([fixed.sum(), above.sum()]))
    v[below] -= at_lower
    claims = {"Solved": SOLVED, "PrimalInfeasible": INFEASIBLE, "DualInfeasible": UNBOUNDED}
    return claims.get(str(result.status), NO_CLAIM), answer_from(p, result.x, v)


def with_osqp(p, eps_abs, eps_rel, seconds):
    return osqp_for(p, eps_abs, eps_rel, seconds)()[:2]


def osqp_for(p, eps_abs, eps_rel, seconds):
    """Like `piqp_for`."""
    C, lower, upper = as_ranges(p)
    settings = {"eps_abs": eps_abs, "eps_rel": eps_rel, "time_limit": seconds, "max_iter": 10**9}
    solver = osqp.OSQP()
    solver.setup(upper_triangle(p.P), p.q, C.tocsc(), lower, upper, **settings, verbose=False)
    claims = {"solved": SOLVED, "primal infeasible": INFEASIBLE, "dual infeasible": UNBOUNDED}

    def solve():
        result = solver.solve(raise_error=False)
        claim = claims.get(result.info.status, NO_CLAIM)
        return claim, answer_from(p, result.x, result.y), result.info.iter

    return solve


COLD_PEERS = {"PIQP": with_piqp, "Clarabel": with_clarabel, "OSQP": with_osqp}
