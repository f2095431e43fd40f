"""PIQP, DAQP and OSQP at their best: set up once, then given only the data that changes.

Each takes a list of `Arrays` problems and a tolerance, converts all data ahead of time, and has
`solve(index)` as its timed part.
"""

import daqp
import numpy as np
import osqp
import piqp
import scipy.sparse

from benchmarks.accuracy import Answer


def _updates(arguments):
    """For each problem, those of its arguments that are not the same in all."""

    def values(array):
        return array.data if scipy.sparse.issparse(array) else array

    varying = [
        name
        for name, first in arguments[0].items()
        if any(not np.array_equal(values(first), values(other[name])) for other in arguments)
    ]
    return [{name: own[name] for name in varying} for own in arguments]


def _on_one_pattern(matrices):
    """The matrices in CSC form, each storing the union of their nonzeros."""
    used = np.zeros(matrices[0].shape, bool)
    for matrix in matrices:
        used |= matrix != 0
    pattern = scipy.sparse.csc_matrix(used)
    return [
        scipy.sparse.csc_matrix((matrix.T[used.T], pattern.indices, pattern.indptr), used.shape)
        for matrix in matrices
    ]


def new_piqp(kkt_solver, eps_abs, eps_rel):
    """The tolerances hold for the duality gap too, as ours do."""
    solver = piqp.DenseSolver() if kkt_solver == "dense_cholesky" else piqp.SparseSolver()
    solver.settings.kkt_solver = getattr(piqp.KKTSolver, kkt_solver)
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = eps_abs
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = eps_rel
    return solver


class Piqp:
    def __init__(self, problems, tolerance, kkt_solver):
        dense = kkt_solver == "dense_cholesky"
        convert = (lambda ms: [np.asfortranarray(m) for m in ms]) if dense else _on_one_pattern
        P = convert([np.triu(p.P) for p in problems])
        A, G = convert([p.A for p in problems]), convert([p.G for p in problems])
        arguments = [
            {"P": P[i], "c": p.q, "A": A[i], "b": p.b, "G": G[i], "h_l": p.h_lower, "h_u": p.h}
            | {"x_l": p.lb, "x_u": p.ub}
            for i, p in enumerate(problems)
        ]
        self.solver = new_piqp(kkt_solver, tolerance, eps_rel=0)
        self.solver.setup(**arguments[0])
        self.updates = _updates(arguments)

    def solve(self, index):
        self.solver.update(**self.updates[index])
        self.solver.solve()

    def answer(self):
        r = self.solver.result
        return Answer(r.x.copy(), r.y.copy(), r.z_u - r.z_l, r.z_bu - r.z_bl)


class Daqp:
    def __init__(self, problems, tolerance, warm):
        first = problems[0]
        self.bounds = len(first.q) if np.isfinite([first.lb, first.ub]).any() else 0
        self.n, self.m = len(first.q), len(first.h)
        arguments = [
            {
                "H": p.P,
                "f": p.q,
                "A": np.vstack([p.G, p.A]),
                "bupper": np.r_[p.ub[: self.bounds], p.h, p.b].clip(-1e30, 1e30),
                "blower": np.r_[p.lb[: self.bounds], p.h_lower, p.b].clip(-1e30, 1e30),
            }
            for p in problems
        ]
        equality = 5
        self.sense = np.repeat([0, equality], [self.bounds + self.m, len(first.b)]).astype(np.intc)
        self.solver = daqp.Model()
        self.solver.settings = {"primal_tol": tolerance, "eta_prox": tolerance / 100}
        self.solver.setup(**arguments[0], sense=self.sense.copy())
        self.updates, self.warm = _updates(arguments), warm

    def solve(self, index):
        # A fresh `sense` drops the last problem's active set.
        self.solver.update(**self.updates[index], sense=None if self.warm else self.sense.copy())
        self.result = self.solver.solve()

    def answer(self):
        x, _, _, info = self.result
        z_box, z, y = np.split(np.array(info["lam"]), [self.bounds, self.bounds + self.m])
        return Answer(np.array(x), y, z, z_box if self.bounds else np.zeros(self.n))


class Osqp:
    def __init__(self, problems, tolerance, warm):
        first = problems[0]
        self.bounded = np.flatnonzero(np.isfinite(first.lb) | np.isfinite(first.ub))
        self.n, self.m, self.p = len(first.q), len(first.h), len(first.b)
        identity = np.eye(self.n)[self.bounded]
        P = _on_one_pattern([np.triu(p.P) for p in problems])
        A = _on_one_pattern([np.vstack([p.G, p.A, identity]) for p in problems])
        vectors = [
            {
                "q": p.q,
                "l": np.r_[p.h_lower, p.b, p.lb[self.bounded]],
                "u": np.r_[p.h, p.b, p.ub[self.bounded]],
            }
            for p in problems
        ]
        self.solver = osqp.OSQP()
        settings = {"eps_abs": tolerance, "eps_rel": 0, "max_iter": 20_000, "warm_starting": warm}
        self.solver.setup(P=P[0], A=A[0], **vectors[0], **settings, verbose=False)
        self.updates = _updates(
            [own | {"Px": P[i].data, "Ax": A[i].data} for i, own in enumerate(vectors)]
        )

    def solve(self, index):
        self.solver.update(**self.updates[index])
        self.result = self.solver.solve(raise_error=False)

    def answer(self):
        z, y, on_bounds = np.split(self.result.y.copy(), [self.m, self.m + self.p])
        z_box = np.zeros(self.n)
        z_box[self.bounded] = on_bounds
        return Answer(self.result.x.copy(), y, z, z_box)


_PIQP_KKT_SOLVERS = ("dense_cholesky", "sparse_ldlt", "sparse_ldlt_ineq_cond", "sparse_multistage")

# Each peer with the options worth trying.
PEERS = {
    "PIQP": (Piqp, _PIQP_KKT_SOLVERS),
    "DAQP": (Daqp, (False, True)),
    "OSQP": (Osqp, (False, True)),
}
