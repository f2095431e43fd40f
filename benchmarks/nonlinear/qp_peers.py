"""The `osqp` and `piqp` packages as SQP's subproblem solver, with a clock on their own calls.

Neither has elastic rows, so each keeps two problems set up: the plain one, and one with slacks.
"""

import dataclasses
import time

import jax
import numpy as np
import osqp
import piqp
import scipy.sparse

from benchmarks.peers import new_piqp

INFINITY = 1e30


class Form:
    """A QP's data on fixed patterns. The rows of C are G's and then A's."""

    def __init__(self, example, has_slacks):
        self.n, self.m, self.p = (v.shape[-1] for v in (example.q, example.h, example.b))
        self.slacks = self.m + 2 * self.p if has_slacks else 0
        P, C = self._numbered(example.P), self._numbered(example.G, example.A)
        stored = example.G.pattern.size + example.A.pattern.size
        if has_slacks:  # The entries after the stored ones are -1 and 1.
            rows = scipy.sparse.eye(self.m + self.p, format="csc")
            C = scipy.sparse.hstack([C, (stored + 1) * rows, (stored + 2) * rows[:, self.m :]])
        P.resize(self.n + self.slacks, self.n + self.slacks)
        self.P, self.C = scipy.sparse.triu(P, format="csc"), scipy.sparse.csr_matrix(C)
        is_bounded = (np.abs([example.lb, example.ub]) < 1e19).any(axis=0)
        self.bounded = np.flatnonzero(np.r_[is_bounded, np.ones(self.slacks, bool)])
        self.one = stored + 2

    @staticmethod
    def _numbered(*matrices):
        """The matrices on top of each other, with each entry's number in place of its value."""
        blocks, first = [], 1
        for matrix in matrices:
            pattern = matrix.pattern
            entries = first + np.arange(pattern.size), (pattern.rows, pattern.columns)
            blocks.append(scipy.sparse.coo_matrix(entries, pattern.shape))
            first += pattern.size
        return scipy.sparse.vstack(blocks, format="csc")

    def filled(self, numbered, values):
        entries = values[numbered.data.astype(int) - 1]
        return scipy.sparse.csc_matrix((entries, numbered.indices, numbered.indptr), numbered.shape)

    def vectors(self, qp, penalty):
        """The cost and the bounds."""
        q = np.r_[qp.q, np.r_[penalty, penalty[self.m :]][: self.slacks]]
        return q, np.r_[qp.lb, np.zeros(self.slacks)], np.r_[qp.ub, np.full(self.slacks, INFINITY)]


class Osqp(Form):
    def __init__(self, example, has_slacks, **settings):
        super().__init__(example, has_slacks)
        bounds = self.one * scipy.sparse.eye(self.n + self.slacks, format="csr")[self.bounded]
        self.rows = scipy.sparse.vstack([self.C, bounds], format="csc")
        self.solver, self.settings = None, settings

    def solve(self, qp, penalty, warm, tolerance):
        P = self.filled(self.P, qp.P.values)
        A = self.filled(self.rows, np.r_[qp.G.values, qp.A.values, -1, 1])
        q, lb, ub = self.vectors(qp, penalty)
        l = np.r_[np.full(self.m, -INFINITY), qp.b, lb[self.bounded]]
        u = np.r_[qp.h, qp.b, ub[self.bounded]]
        v = np.r_[warm.z, warm.y]
        on_slacks = np.r_[v - penalty, -warm.y - penalty[self.m :]][: self.slacks]
        multipliers = np.r_[v, np.r_[warm.z_box, on_slacks][self.bounded]]
        if self.solver is None:
            self.solver = osqp.OSQP()
            self.solver.setup(
                P, q, A, l, u, eps_abs=tolerance, eps_rel=0, verbose=False, **self.settings
            )

        start = time.perf_counter()
        self.solver.update(Px=P.data, Ax=A.data, q=q, l=l, u=u)
        self.solver.warm_start(np.zeros(len(q)), multipliers)
        result = self.solver.solve(raise_error=False)
        seconds = time.perf_counter() - start

        z, y, on_bounds = np.split(result.y, [self.m, self.m + self.p])
        z_box = np.zeros(len(q))
        z_box[self.bounded] = on_bounds
        is_infeasible = "infeasible" in result.info.status
        return (result.x[: self.n], y, z, z_box[: self.n]), is_infeasible, result.info.iter, seconds


class Piqp(Form):
    def __init__(self, example, has_slacks, kkt_solver):
        super().__init__(example, has_slacks)
        self.G, self.A = self.C[: self.m].tocsc(), self.C[self.m :].tocsc()
        self.solver, self.kkt_solver = None, kkt_solver

    def solve(self, qp, penalty, warm, tolerance):
        entries = np.r_[qp.G.values, qp.A.values, -1, 1]
        q, lb, ub = self.vectors(qp, penalty)
        data = {"P": self.filled(self.P, qp.P.values), "c": q, "b": qp.b, "h_u": qp.h}
        data |= {"G": self.filled(self.G, entries), "A": self.filled(self.A, entries)}
        data |= {"x_l": np.where(lb < -1e19, -np.inf, lb), "x_u": np.where(ub > 1e19, np.inf, ub)}
        if self.solver is None:
            self.solver = new_piqp(self.kkt_solver, tolerance, eps_rel=1e-10)
            self.solver.setup(**data, h_l=np.full(self.m, -np.inf))

        start = time.perf_counter()
        self.solver.update(**data)
        status = self.solver.solve()
        seconds = time.perf_counter() - start

        r = self.solver.result
        point = r.x[: self.n], r.y, r.z_u, (r.z_bu - r.z_bl)[: self.n]
        return point, status != piqp.PIQP_SOLVED, r.info.iter, seconds


class Peer:
    """A function like `solve`. With `plain_first`, the slacks come in only when they are needed."""

    def __init__(self, kind, example, plain_first, **settings):
        example = jax.tree.map(np.asarray, example)
        self.plain = kind(example, False, **settings) if plain_first else None
        self.elastic = kind(example, True, **settings)
        self.seconds = 0.0

    def __call__(self, qp, *, penalty, warm_start, eps_abs, eps_rel):
        kinds = jax.eval_shape(lambda: warm_start)
        return jax.pure_callback(self._solve, kinds, qp, penalty, warm_start, eps_abs)

    def _solve(self, *arguments):
        qp, penalty, warm, tolerance = jax.tree.map(np.array, arguments)

        def is_saturated(y, z):
            return not (np.abs(np.r_[z, y]) < 0.99 * penalty).all()

        steps = 0
        for form in (None if is_saturated(warm.y, warm.z) else self.plain), self.elastic:
            if form is not None:
                (x, y, z, z_box), fails, taken, seconds = form.solve(
                    qp, penalty, warm, float(tolerance)
                )
                steps, self.seconds = steps + taken, self.seconds + seconds
                if not fails and not is_saturated(y, z):
                    break
        point = {"x": x, "y": y, "z": z, "z_box": z_box}
        point = {name: np.array(vector, float) for name, vector in point.items()}
        return dataclasses.replace(warm, **point, iterations=np.int32(steps))


# Each package with the options worth trying.
OPTIONS = {
    "`osqp` package": [
        (Osqp, {"plain_first": plain_first, "check_dualgap": gap})
        for plain_first, gap in ((True, False), (True, True), (False, False))
    ],
    "PIQP": [
        (Piqp, {"plain_first": plain_first, "kkt_solver": kkt_solver})
        for plain_first in (True, False)
        # "sparse_multistage" takes sixty times as long on these.
        for kkt_solver in ("sparse_ldlt", "sparse_ldlt_ineq_cond")
    ],
}
