"""The public problems load as their indexes describe them."""

import csv

import numpy as np
import piqp
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import unrolled_qp as uq

# The published optimum of these is itself off, by up to 7e-6.
INEXACTLY_PUBLISHED = ("GOULDQP2", "ganges", "scrs8")


def problems(folder):
    with open(folder / "index.csv") as index:
        entries = list(csv.DictReader(index))
    assert entries
    return [(entry, arrays_of(uq.load(folder / entry["file"]))) for entry in entries]


def arrays_of(qp):
    """The problem in SciPy's terms. Only a sparse matrix has a pattern."""
    arrays = {name: np.array(getattr(qp, name)) for name in ("q", "h", "b", "offset")}
    for name in ("P", "G", "A"):
        values, pattern = getattr(qp, name).values, getattr(qp, name).pattern
        entries = np.array(values), (pattern.rows, pattern.columns)
        arrays[name] = scipy.sparse.csc_matrix(entries, pattern.shape)
    for name, like, absent in (("h_lower", "h", -1), ("lb", "q", -1), ("ub", "q", 1)):
        bound = getattr(qp, name)
        arrays[name] = (
            np.full_like(arrays[like], absent * np.inf) if bound is None else np.array(bound)
        )
    return arrays


def assert_sizes(entry, qp):
    nonzeros = scipy.sparse.triu(qp["P"]).nnz + qp["G"].nnz + qp["A"].nnz
    sizes = qp["q"].size, qp["h"].size + qp["b"].size, nonzeros
    assert sizes == (int(entry["n"]), int(entry["m"]), int(entry["nnz"])), entry["name"]


def assert_optimum(entry, objective):
    known = float(entry["objective"])
    rtol = 1e-5 if entry["name"] in INEXACTLY_PUBLISHED else 1e-6
    atol = 1e-6 if abs(known) < 1e-6 else 0  # an optimum of zero is published as its solver's error
    assert_allclose(objective, known, rtol, atol, err_msg=entry["name"])


def solve_lp(qp):
    assert qp["P"].nnz == 0
    rows = [(qp["G"], qp["h_lower"], qp["h"]), (qp["A"], qp["b"], qp["b"])]
    constraints = [scipy.optimize.LinearConstraint(*row) for row in rows]
    return scipy.optimize.milp(qp["q"], bounds=(qp["lb"], qp["ub"]), constraints=constraints)


def qp_optimum(qp):
    solver = piqp.SparseSolver()
    solver.settings.eps_duality_gap_rel = 1e-12  # HS268's constant cancels its whole cost
    solver.setup(*(qp[name] for name in ("P", "q", "A", "b", "G", "h_lower", "h", "lb", "ub")))
    solver.solve()
    return solver.result.info.primal_obj + qp["offset"]


def test_netlib(data):
    for entry, qp in problems(data / "netlib"):
        assert_sizes(entry, qp)
        assert_optimum(entry, solve_lp(qp).fun + qp["offset"])


def test_infeasible_netlib(data):
    for entry, qp in problems(data / "netlib_infeasible"):
        assert_sizes(entry, qp)
        assert "infeasible" in solve_lp(qp).message, entry["name"]


@pytest.mark.parametrize("folder", ["qps", "qplib_text"])
def test_quadratic_text_files(data, folder):
    for entry, qp in problems(data / folder):
        assert_sizes(entry, qp)
        assert_optimum(entry, qp_optimum(qp))


def with_sorted_rows(qp):
    dense = qp | {name: qp[name].toarray() for name in "PGA"}
    for matrix, sides in (("G", ("h_lower", "h")), ("A", ("b",))):
        order = np.lexsort([*(dense[side].round(6) for side in sides), *dense[matrix].T])
        dense |= {name: dense[name][order] for name in (matrix, *sides)}
    return dense


def test_qps_files_equal_their_mat_copies(data):
    """The copies have their rows in another order, and rounding errors in some vectors."""
    for entry, qp in problems(data / "qps"):
        copy = arrays_of(uq.load(data / "maros_meszaros" / f"{entry['name']}.mat"))
        ours, theirs = with_sorted_rows(qp), with_sorted_rows(copy)
        for name in ("P", "G", "A", "lb", "ub"):
            assert np.array_equal(ours[name], theirs[name]), (entry["name"], name)
        for name in ("q", "offset", "h_lower", "h", "b"):
            assert_allclose(ours[name], theirs[name], 1e-14, 1e-10, err_msg=entry["name"])


@pytest.mark.parametrize("folder", ["maros_meszaros", "qplib"])
def test_mat_files(data, folder):
    for entry, qp in problems(data / folder):
        assert_sizes(entry, qp)
