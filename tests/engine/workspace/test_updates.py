"""What a workspace takes and gives, checked against the problem that each update should leave."""

import copy
import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays, error
from tests.helpers import assert_claim_holds, mixed, mixed_arrays, oracle
from unrolled_qp.engine.workspace.form import Form

KEPT = np.random.default_rng(0).uniform(size=(7, 8)) < 0.6


def arrays(seed, kind=np.asarray):
    """Each seed has the same pattern in G, whose first two rows are not proportional."""
    given = mixed_arrays(seed)
    x = oracle(uq.QP(**given))
    G = given["G"] * KEPT
    moved = (G - given["G"]) @ x
    matrices = {"P": kind(given["P"]), "G": kind(G), "A": kind(given["A"])}
    return given | matrices | {"h": given["h"] + moved, "h_lower": given["h_lower"] + moved}


def assert_solves(result, given):
    assert result.status is uq.Status.SOLVED
    assert error(Arrays.of(uq.QP(**given)), result, eps_rel=1e-9) <= 1e-6


def wide_indices(matrix):
    matrix = sp.csc_array(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def halves(matrix, kind=sp.csc_array):
    """Each entry twice, with the indices in descending order."""
    own = kind(matrix)
    lines = np.repeat(np.arange(len(own.indptr) - 1), np.diff(own.indptr))
    order = np.repeat(np.lexsort((-own.indices, lines)), 2)
    return kind((own.data[order] / 2, own.indices[order], 2 * own.indptr), shape=own.shape)


def strided(array):
    return np.repeat(array[::-1], 2, axis=-1)[::-1][..., ::2]


QUICK = [sp.csc_array, sp.csc_matrix, sp.csr_array, wide_indices, halves]
DENSE = [np.asarray, np.asfortranarray, strided]
CONVERTED = [
    *(sp.coo_array, sp.lil_matrix, pd.DataFrame, jnp.asarray, np.ndarray.tolist),
    *(lambda m: halves(m, sp.csr_array), lambda m: m.astype(">f8")),
]


@pytest.mark.parametrize("first", [np.asarray, sp.csc_array, sp.csr_array, halves])
@pytest.mark.parametrize("later", QUICK + DENSE + CONVERTED)
def test_matrices_of_any_kind_follow_those_of_any_other(first, later):
    workspace = uq.Workspace(arrays(0, first))
    for seed in (1, 2):
        assert_solves(workspace.solve(**arrays(seed, later)), arrays(seed))


@pytest.mark.parametrize(
    ("first", "later"),
    [(sp.csc_array, kind) for kind in (*QUICK, lambda m: sp.csc_array(m).data)]
    + [(np.asarray, kind) for kind in QUICK + DENSE],
)
def test_the_usual_arguments_need_no_conversion(first, later, monkeypatch):
    workspace = uq.Workspace(arrays(0, first))
    monkeypatch.delattr(Form, "converted")
    workspace.update(**arrays(2, later))
    last = workspace.solve(time_limit=10.0)
    for start in (last, uq.Start(last.x, z=last.z), strided(last.x), False):
        assert_solves(workspace.solve(**arrays(1, later), warm_start=start), arrays(1))


@pytest.mark.parametrize("kind", [strided, list, pd.Series, jnp.asarray, np.ma.array])
def test_vectors_of_any_kind(kind):
    given = arrays(1)
    vectors = {name: kind(a) for name, a in given.items() if np.ndim(a) == 1}
    assert_solves(uq.Workspace(arrays(0)).solve(**given | vectors), given)


def test_numbers_integers_and_float32_bounds_that_cross_by_rounding():
    workspace = uq.Workspace({"P": np.eye(2), "q": [1, 1], "lb": -5, "ub": 5})
    assert_allclose(workspace.solve(q=np.array([3, -7]), lb=-2.0).x, [-2, 5], atol=1e-6)
    result = workspace.solve(lb=np.full(2, 0.1, np.float32), ub=0.1, offset=1)
    assert_allclose([*result.x, result.objective], [0.1, 0.1, 0.61], atol=1e-6)


@pytest.mark.parametrize("kind", [np.array, list])
def test_stored_values_are_those_of_the_matrix_as_it_was_given(kind):
    """`QP` pads this P, whose explicit zero has no mirror image."""
    P = sp.csc_array(([2.0, 1, 0, 1, 3, 4], [0, 1, 2, 0, 1, 2], [0, 3, 5, 6]))
    q, values = np.array([1.0, 2, 3]), [5.0, 2, 0, 2, 7, 9]
    expected = np.linalg.solve([[5, 2, 0], [2, 7, 0], [0, 0, 9]], -q)
    for problem in (uq.QP(P, q), {"P": P, "q": q}, jax.tree.map(jnp.copy, uq.QP(P.tocsr(), q))):
        workspace = pickle.loads(pickle.dumps(uq.Workspace(problem)))
        assert_allclose(workspace.solve(P=kind(values)).x, expected, atol=1e-6)


def test_a_matrix_may_lose_entries_or_store_zeros_outside_its_pattern():
    G = sp.csc_array([[1.0, 1], [0, 1]])
    workspace = uq.Workspace(uq.QP(np.eye(2), [-3, -3], G, [1, 2]))
    padded = sp.csc_array(([2.0, 0, 0, 1], [0, 1, 0, 1], [0, 2, 4]))
    for matrix, x in ((sp.eye_array(2).tocsc(), [1, 2]), (G, [0.5, 0.5]), (padded, [0.5, 2])):
        assert_allclose(workspace.solve(G=matrix).x, x, atol=1e-6)
    G.indices[0] = 1  # in place, so that only the indices tell
    with pytest.raises(ValueError, match=r"G\[1, 0\] is nonzero, but outside the sparsity"):
        workspace.solve(G=G)


def test_bounds_and_a_penalty_come_and_go():
    given = arrays(0)
    optional = {name: given.pop(name) for name in ("lb", "ub", "h_lower")}
    workspace = uq.Workspace(given)
    solve = workspace.solve  # which must outlast each rebuild
    for name, value in [*optional.items(), ("ub", None), ("ub", None), ("h_lower", None)]:
        given[name] = value
        assert_solves(solve(**{name: value}), given)
    workspace.update(penalty=0.1)
    relaxed = workspace.solve()
    assert relaxed.status == uq.Status.RELAXED
    assert_allclose(relaxed.x, oracle(uq.QP(**given), penalty=0.1), atol=1e-4)
    assert_solves(workspace.solve(penalty=None), given)


def test_none_stands_for_rows_that_the_problem_never_had():
    given = {"P": np.eye(2), "G": None, "h": None, "A": None, "b": None, "lb": None}
    workspace = uq.Workspace(given | {"q": np.ones(2)})
    for q in (np.array([1.0, 2]), [3, 4]):
        assert_allclose(workspace.solve(**given, q=q).x, np.negative(q), atol=1e-6)


BAD_DATA = [
    {"q": np.r_[np.ones(7), np.nan]},
    {"q": np.ones(7)},
    {"q": np.ones((8, 1))},
    {"q": ["1"] * 8},
    {"q": np.ones(8, complex)},
    {"G": np.where(KEPT, np.inf, 0)},
    {"G": sp.csc_array(np.ones((7, 9)))},
    {"P": np.triu(np.ones((8, 8)))},
    {"P": -np.eye(8)},
    {"P": np.eye(8) - 0.5},
    {"lb": 100.0},
    {"h": -np.inf},
    {"b": np.array([0, 1e20])},
    {"offset": np.nan},
    {"penalty": -1.0},
    {"penalty": np.ones(3)},
    {"warm_start": np.ones(3)},
    {"warm_start": uq.Start(np.ones(8), y=np.ones(3))},
    {"warm_start": uq.Start(None)},
    {"time_limit": -1.0},
    {"time_limit": np.nan},
]


@pytest.mark.parametrize("first", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("bad", BAD_DATA)
def test_a_bad_update_raises_as_solve_does_and_changes_nothing(first, bad):
    workspace = uq.Workspace(arrays(0, first))
    workspace.solve()
    before = workspace.__getstate__()
    data = {name: value for name, value in bad.items() if name in mixed_arrays(0)}
    options = {name: value for name, value in bad.items() if name not in data}
    with pytest.raises(ValueError, match=r"\w") as expected:
        uq.solve(uq.QP(**arrays(1) | data), **options)
    with pytest.raises(type(expected.value)) as raised:
        workspace.solve(**arrays(1) | {"warm_start": False} | bad)
    assert str(raised.value) == str(expected.value)
    for part in ("arrays", "start"):
        jax.tree.map(assert_array_equal, workspace.__getstate__()[part], before[part])
    again = workspace.solve()
    assert_solves(again, arrays(0))
    assert again.iterations <= 1
    if data:
        with pytest.raises(type(expected.value)):
            uq.Workspace(arrays(1) | data)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda w: w.solve(x=1), TypeError, "no array 'x'"),
        (lambda w: w.update(eps_abs=1), TypeError, "no array 'eps_abs'"),
        (lambda w: w.solve(np.ones(8)), TypeError, "positional"),
        (lambda w: w.solve(q=None), ValueError, "q cannot be removed"),
        (lambda w: w.solve(q=np.ones((2, 8))), ValueError, "one problem at a time"),
        (lambda w: w.solve(offset=np.ones(1)), ValueError, "one problem at a time"),
        (lambda w: w.solve(G=np.ones(3)), ValueError, f"3 values, but {KEPT.sum()} are stored"),
        (lambda w: jax.jit(lambda q: w.solve(q=q))(np.ones(8)), TypeError, "use uq.solve"),
        (lambda w: setattr(w, "eps_abs", -1), ValueError, "eps_abs is -1"),
        (lambda w: setattr(w, "max_iter", 1.5), ValueError, "whole number"),
        (lambda w: setattr(w, "tolerance", 1), AttributeError, "tolerance"),
        (lambda _: uq.Workspace(uq.stack([mixed(0)])), ValueError, "batch of shape"),
        (lambda _: uq.Workspace([1]), TypeError, "takes a QP, not a list"),
        (lambda _: uq.Workspace({"P": 1, "c": 1}), TypeError, "no array 'c'"),
        (lambda _: uq.Workspace(mixed(0), "defualt"), FileNotFoundError, "default"),
    ],
)
def test_misuse_is_explained(call, kind, message):
    workspace = uq.Workspace(arrays(0, sp.csc_array))
    with pytest.raises(kind, match=message):
        call(workspace)
    assert_solves(workspace.solve(), arrays(0))


@pytest.mark.parametrize("solver", ["default", "interior-point"])
def test_a_result_has_a_solutions_fields_and_outlives_later_solves(solver):
    workspace = uq.Workspace(mixed(0), solver)
    first, expected = workspace.solve(), uq.solve(mixed(0), solver)
    before = repr(first)
    infeasible = workspace.solve(**mixed_arrays(1, infeasible=True))
    assert infeasible.status is uq.Status.INFEASIBLE
    assert_claim_holds(Arrays.of(mixed(1, infeasible=True)), infeasible)
    assert repr(first) == repr(pickle.loads(pickle.dumps(first))) == before
    assert "status=SOLVED" in before
    assert set(vars(expected)) <= set(dir(first))
    assert_allclose([*first.x, first.objective], [*expected.x, expected.objective], atol=1e-5)
    assert (first.reliable_gradient, first.used_fallback) == (False, False)
    assert_claim_holds(Arrays.of(mixed(0)), workspace.solve(**mixed_arrays(0)))


def test_the_workspace_shares_no_memory_with_its_caller():
    given = arrays(0, sp.csc_array)
    workspace, q = uq.Workspace(given), arrays(0)["q"]
    workspace.solve(q=q).x[:] = np.nan
    for array in (q, given["h"], given["G"].data, given["G"].indices):
        array[:] = 0
    assert_solves(workspace.solve(), arrays(0))


def test_every_kind_of_start_serves_a_workspace_and_solve():
    qp, workspace = mixed(0), uq.Workspace(mixed(0), eps_abs=1e-9)
    result = workspace.solve()
    cold = uq.solve(qp)
    starts = [result, uq.Start.of(result), uq.Start(*map(list, uq.Start.of(result))), cold]
    for start in starts:
        assert uq.Workspace(qp).solve(warm_start=start).iterations <= 1 < result.iterations
        assert uq.solve(qp, warm_start=start).iterations <= 1 < cold.iterations
    assert workspace.solve().iterations <= 1
    assert workspace.solve(warm_start=False).iterations == result.iterations
    assert_array_equal(*(uq.solve(qp, warm_start=s).x for s in (result.x, uq.Start(result.x))))
    assert jax.jit(lambda start: uq.solve(qp, warm_start=start))(result).iterations <= 1
    both = uq.Start(*(np.stack([part, part]) for part in uq.Start.of(result)))
    assert uq.solve_batch(uq.stack([qp, qp]), warm_start=both).iterations.max() <= 1
    assert_solves(workspace.solve(warm_start=np.full(8, np.nan)), mixed_arrays(0))


def test_limits_and_tolerances_change_between_solves():
    workspace = uq.Workspace(mixed(0), max_iter=1)
    assert (workspace.eps_abs, workspace.max_iter, workspace.time_limit) == (1e-6, 1, None)
    assert workspace.solve().status == uq.Status.MAX_ITER
    workspace.max_iter, workspace.time_limit = None, 0
    assert workspace.solve(warm_start=False).status == uq.Status.TIME_LIMIT
    workspace.eps_abs, workspace.eps_rel = 1e-10, 0
    assert error(Arrays.of(mixed(0)), workspace.solve(time_limit=60)) <= 1e-10
    assert workspace.solve(warm_start=False).status == uq.Status.TIME_LIMIT


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda w: pickle.loads(pickle.dumps(w))]
)
def test_a_copy_has_the_data_the_solver_the_options_and_the_last_point(clone, tmp_path):
    uq.save_solver(path := tmp_path / "mine", uq.load_solver("fast/svm"))
    workspace = uq.Workspace(arrays(0, sp.csc_array), path, eps_abs=1e-7, time_limit=9, penalty=1e4)
    workspace.solve(**arrays(1))
    path.unlink()
    other = clone(workspace)
    assert (other.eps_abs, other.time_limit) == (1e-7, 9)
    assert other.solve().iterations <= 1
    assert other.solve(warm_start=False).iterations == workspace.solve(warm_start=False).iterations
    assert_solves(other.solve(**arrays(2)), arrays(2))
    assert_solves(workspace.solve(), arrays(1))


def test_a_newer_pickle_asks_for_an_upgrade():
    state = uq.Workspace(mixed(0)).__getstate__() | {"version": 99}
    with pytest.raises(ValueError, match="Upgrade unrolled_qp"):
        object.__new__(uq.Workspace).__setstate__(state)


def test_solve_has_its_signature_and_can_be_overridden():
    class Negated(uq.Workspace):
        def solve(self, **given):
            return -super().solve(**given).x

    assert_allclose(Negated({"P": np.eye(1), "q": [0]}).solve(q=np.ones(1)), [1], atol=1e-6)
    names = ["self", "warm_start", "time_limit", "key", "arrays"]
    assert list(inspect.signature(uq.Workspace.solve).parameters) == names
    assert "warm_start: True goes on" in uq.Workspace.solve.__doc__
