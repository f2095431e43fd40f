"""PIQP, DAQP and OSQP at their best: set up once, then given only the data that changes.

Each takes a list of `Arrays` problems and a tolerance, converts all data ahead of time, and has
`solve(index)` as its timed part. The problems must be solved in their order.
"""

import daqp
import numpy as np
import osqp
import piqp
import scipy.sparse

from benchmarks.accuracy import Answer


def changes(arguments):
    """For each problem, those of its arguments that differ from the last one's, in a cycle."""

    def differs(own, last):
        if own is not last and scipy.sparse.issparse(own):
            own, last = own.data, last.data
        return own is not last and not np.array_equal(own, last)

    return [
        {name: array for name, array in own.items() if differs(array, arguments[index - 1][name])}
        for index, own in enumerate(arguments)
    ]


def _of_each(problems, names, function):
    """`function` of the named matrices. Problems that share those share the result."""
    known = {}
    for problem in problems:
        matrices = [getattr(problem, name) for name in names]
        if (key := tuple(map(id, matrices))) not in known:
            known[key] = function(*matrices)
        yield known[key]


def _dense(*matrices):
    return np.vstack([m.toarray() if scipy.sparse.issparse(m) else m for m in matrices])


def _sparse(*matrices):
    return scipy.sparse.vstack([scipy.sparse.csc_matrix(m) for m in matrices], format="csc")


def _on_one_pattern(matrices):
    """Sparse matrices in CSC form, each storing the union of their nonzeros."""
    matrices = list(matrices)
    distinct = {id(matrix): matrix for matrix in matrices}
    union = scipy.sparse.csc_matrix(sum(abs(matrix) for matrix in distinct.values()))
    union.eliminate_zeros()
    union.sort_indices()
    columns = np.repeat(np.arange(union.shape[1]), np.diff(union.indptr))

    def padded(matrix):
        values = matrix.toarray()[union.indices, columns]
        return scipy.sparse.csc_matrix((values, union.indices, union.indptr), union.shape)

    distinct = {key: padded(matrix) for key, matrix in distinct.items()}
    return [distinct[id(matrix)] for matrix in matrices]


def _upper_half(problems):
    return _on_one_pattern(_of_each(problems, "P", lambda P: scipy.sparse.triu(_sparse(P))))


def new_piqp(kkt_solver, eps_abs, eps_rel):
    """The tolerances hold for the duality gap too, as ours do."""
    solver = piqp.DenseSolver() if kkt_solver == "dense_cholesky" else piqp.SparseSolver()
    solver.settings.kkt_solver = getattr(piqp.KKTSolver, kkt_solver)
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = eps_abs
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = eps_rel
    return solver


class Piqp:
    def __init__(self, problems, tolerance, kkt_solver):
        if kkt_solver == "dense_cholesky":
            P, A, G = (
                list(_of_each(problems, name, lambda m: np.asfortranarray(_dense(m))))
                for name in "PAG"
            )
        else:
            P = _upper_half(problems)
            A, G = (_on_one_pattern(_of_each(problems, name, _sparse)) for name in "AG")
        arguments = [
            {"P": P[i], "c": p.q, "A": A[i], "b": p.b, "G": G[i], "h_l": p.h_lower, "h_u": p.h}
            | {"x_l": p.lb, "x_u": p.ub}
            for i, p in enumerate(problems)
        ]
        self.solver = new_piqp(kkt_solver, tolerance, eps_rel=0)
        self.solver.setup(**arguments[0])
        self.updates = changes(arguments)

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
        matrices = _of_each(problems, "P", _dense), _of_each(problems, "GA", _dense)
        arguments = [
            {
                "H": P,
                "f": p.q,
                "A": C,
                "bupper": np.r_[p.ub[: self.bounds], p.h, p.b].clip(-1e30, 1e30),
                "blower": np.r_[p.lb[: self.bounds], p.h_lower, p.b].clip(-1e30, 1e30),
            }
            for p, P, C in zip(problems, *matrices, strict=True)
        ]
        equality = 5
        self.sense = np.repeat([0, equality], [self.bounds + self.m, len(first.b)]).astype(np.intc)
        self.solver = daqp.Model()
        self.solver.settings = {"primal_tol": tolerance, "eta_prox": tolerance / 100}
        self.solver.setup(**arguments[0], sense=self.sense.copy())
        self.updates, self.warm = changes(arguments), warm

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
        P = _upper_half(problems)
        A = _on_one_pattern(_of_each(problems, "GA", lambda G, A: _sparse(G, A, identity)))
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
        self.updates = changes(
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
