"""The bound on what solves take from a pool, in kernel/core/memory_bound.h."""

import itertools

import numpy as np
import pytest
import scipy.sparse

import unrolled_qp as uq
from benchmarks.known_statuses import STATUSES, in_other_units, known
from tests.export.models import in_supernodes
from tests.helpers import scattered
from unrolled_qp.engine.fused.tables import Analysed, tables_of
from unrolled_qp.problem.qp import arrays_of
from unrolled_qp.problem.sparse import as_sparse
from unrolled_qp.solvers.fused import fused_solver

ROLES = (True, False), (False, False), (True, True)  # has_primary and primary_is_fallback


def solves(qp, penalty, tables):
    """With each solver, and both an ordinary tolerance and one that rounding decides."""
    arrays = {name: a for name, a in arrays_of(qp).items() if a is not None}
    arrays |= {name: as_sparse(arrays[name]).values for name in "PGA"}
    rows = qp.h.size + qp.b.size
    yield from (arrays | fused_solver("default").weights | {"tables": tables}).items()
    yield from {"budget": 5, "patience": 5, "fallback_patience": 10, "max_iter": 80}.items()
    yield "penalty", [] if penalty is None else np.resize(penalty, rows)
    yield "probe", np.cos(np.arange(qp.q.size + rows))
    for eps_abs, roles in zip((1e-6, 1e-14, 1e-14), ROLES, strict=True):
        yield from (("eps_abs", eps_abs), ("solve", np.array(roles, int)))


def run(built, problems, share=1.0, make_tables=tables_of):
    """All in one pool. The result has a row for each solve."""
    tables = make_tables(Analysed.of(problems[0], has_primary=True))
    cases = itertools.product(problems, [None, [2, np.inf]])
    lines = [line for qp, penalty in cases for line in solves(qp, penalty, tables)]
    printed = built("clang", "arena").run("arena", lines=[("share", share), *lines])
    return np.array([line.split() for line in printed], int)


def with_each_status(n, m, p):
    rng, bounds = np.random.default_rng(n), {"lb": -np.inf, "ub": np.inf}
    problems = [known(0, status, n, m, p).arrays for status in STATUSES]
    units = (10.0 ** rng.uniform(-4, 4, size) for size in (m + p, n))
    problems.append(in_other_units(problems[1], 1.0, *units))
    return [uq.QP(**bounds | arrays) for arrays in problems]


@pytest.mark.parametrize("shape", [(1, 1, 0), (3, 90, 1), (34, 2, 0), (12, 16, 8)], ids=str)
def test_no_solve_needs_more_than_the_bound(built, shape):
    statuses, bound, carved, from_heap = run(built, with_each_status(*shape)).T
    assert set(statuses) >= set(STATUSES)
    assert not from_heap.any()
    assert carved[-1] > bound[-1] / 2


@pytest.mark.parametrize("make_tables", [tables_of, in_supernodes])
def test_nor_does_one_with_supernodes_or_a_constant_block(built, make_tables):
    qp = scattered(30)
    problem = uq.QP(qp.P, qp.q, scipy.sparse.eye_array(2, 30), [-1, -1], qp.A, qp.b)
    *_, carved, from_heap = run(built, [problem], make_tables=make_tables).T
    assert carved.all()
    assert not from_heap.any()


def test_the_heap_takes_over_from_an_arena_that_is_too_small(built):
    problems = with_each_status(3, 4, 1)
    whole, tenth = run(built, problems), run(built, problems, share=0.1)
    assert (tenth[:, 0] == whole[:, 0]).all()
    assert 0 < tenth[-1, 2] <= whole[-1, 1] / 10
    assert tenth[-1, 2] + tenth[-1, 3] == whole[-1, 2]
