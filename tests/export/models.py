"""The exported problems, and the sequences of changes that they follow."""

import functools
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse

import unrolled_qp as uq
from tests.helpers import mixed, scattered
from unrolled_qp.engine.core.backends import structure_of
from unrolled_qp.engine.fused import tables
from unrolled_qp.export import export, model
from unrolled_qp.kkt import Structure
from unrolled_qp.kkt.native import large_tables
from unrolled_qp.kkt.native.packing import packed
from unrolled_qp.problem.sparse import Pattern, SparseMatrix


class Model(NamedTuple):
    qp: uq.QP
    solver: str
    options: dict[str, Any]
    has_supernodes: bool = False

    def tables(self):
        has_primary = self.solver != "interior-point"
        analysed = tables.Analysed.of(self.qp, "penalty" in self.options, has_primary)
        return in_supernodes(analysed) if self.has_supernodes else tables.tables_of(analysed)

    def export(self, folder, name):
        own = self.tables() if self.has_supernodes else mock.DEFAULT
        with mock.patch.object(model, "tables_for", wraps=model.tables_for, return_value=own):
            export(self.qp, self.solver, folder, name, **self.options)


def in_supernodes(analysed):
    """The tables of large factors, for a problem that is small enough to test quickly."""
    P = analysed.layout.P
    system, cost = structure_of(analysed.layout), Structure(P, Pattern((0, P.shape[0]), []))
    return tables._from_kernel(
        analysed, *(packed(large_tables.factor_columns(one)) for one in (system, cost))
    )


@functools.cache
def models():
    tight = {"eps_abs": 1e-8}
    linear = uq.QP(scipy.sparse.csc_array((2, 2)), [1.0, -2.0], lb=-1, ub=[np.inf, 3])
    return {
        "dense": Model(mixed(0), "default", tight),
        "sparse": Model(scattered(45), "fast/random_qp", tight),
        "soft": Model(scattered(20), "default", tight | {"penalty": 3.0, "max_iter": 500}),
        "supernodal": Model(scattered(30), "interior-point", tight, has_supernodes=True),
        "started": Model(
            uq.families.double_integrator(1, bounds="box")[0], "fast/double_integrator", tight
        ),
        "linear": Model(linear, "default", tight | {"time_limit": 1000.0}),
    }


def in_c_order(matrix):
    """The values as the header says to give them, found by SciPy."""
    if not isinstance(matrix, SparseMatrix):
        return np.ravel(matrix)
    places = matrix.pattern.rows, matrix.pattern.columns
    return scipy.sparse.csc_array((np.asarray(matrix.values), places), matrix.shape).data


def changes_of(qp):
    """Each step's arrays. Some make the problem infeasible, and some are invalid."""
    rng, q, h = np.random.default_rng(0), np.asarray(qp.q), np.asarray(qp.h)

    def near(values):
        return values * rng.uniform(0.95, 1.05, np.shape(values))

    def moved(matrix):
        if isinstance(matrix, SparseMatrix):
            return matrix.with_values(near(np.asarray(matrix.values)))
        return near(np.asarray(matrix))

    def times(matrix, factor):
        is_sparse = isinstance(matrix, SparseMatrix)
        return matrix.with_values(factor * matrix.values) if is_sparse else factor * matrix

    far = {"b": np.asarray(qp.b) + 100, "lb": np.full(q.size, -5.0), "ub": np.full(q.size, 5.0)}
    return [
        {},
        {"q": near(q)},
        {"q": near(q), "h": h + 0.1, "offset": np.array(2.5)},
        {"q": 3 * q, "lb": np.full(q.size, np.nan)},
        {},
        {"G": moved(qp.G), "A": moved(qp.A)},
        {"P": times(qp.P, -1.0), "G": times(qp.G, 2.0)},
        {"P": times(qp.P, 1.5), "q": -q},
        far,
        {name: np.asarray(getattr(qp, name)) for name in far},
    ]
