import gc
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
import qpsolvers
import scipy.sparse
from numpy.testing import assert_allclose

import unrolled_qp as uq
from tests.helpers import oracle
from unrolled_qp.interop.qpsolvers import register, solve_problem, solve_qp

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def arrays(names, matrix=np.array):
    given = {
        "P": matrix([[4.0, 1, 0], [1, 2, 0.5], [0, 0.5, 3]]),
        "q": np.array([1.0, -4, 2]),
        "G": matrix([[1.0, 2, 0], [0, -1, 1]]),
        "h": np.array([1.5, 3]),
        "A": matrix([[1.0, 1, 1]]),
        "b": np.array([1.0]),
        "lb": np.array([-1, -np.inf, 0.4]),
        "ub": np.array([1, 0.8, np.inf]),
    }
    return {name: given[name] for name in names.split()}


@pytest.mark.parametrize("names", ["P q G h A b lb ub", "P q G h", "P q A b", "P q lb"])
def test_the_solution_has_the_fields_and_signs_of_qpsolvers(names):
    problem = qpsolvers.Problem(**arrays(names, scipy.sparse.csc_matrix))
    with jax.enable_x64(False):
        ours = solve_problem(problem, eps_abs=1e-9, eps_rel=0)
    theirs = qpsolvers.solve_problem(problem, "clarabel", **TIGHT)
    assert ours.found is True
    assert ours.is_optimal(1e-9)
    for field in ("x", "y", "z", "z_box", "obj"):
        assert_allclose(getattr(ours, field), getattr(theirs, field), atol=1e-6, strict=True)


def test_solve_qp_gives_x_or_none():
    given = arrays("P q G h A b lb ub")
    x = solve_qp(**given)
    assert_allclose(x, qpsolvers.solve_qp(**given, solver="daqp"), atol=1e-6)
    single = {name: array.astype(np.float32) for name, array in given.items()}
    assert solve_qp(**single, solver="unrolled_qp").dtype == np.float64
    assert solve_qp(**given, max_iter=1) is None
    infeasible = solve_problem(qpsolvers.Problem(**given | {"h": np.array([-9.0, -9])}))
    assert (infeasible.found, infeasible.x) == (False, None)
    assert infeasible.extras["status"] == uq.Status.INFEASIBLE
    free = qpsolvers.Problem(**arrays("P q"))
    assert solve_problem(free, initvals=solve_problem(free).x).extras["iterations"] == 0


def test_what_is_meant_for_a_peer_is_named_and_bad_data_raises():
    given = arrays("P q G h A b lb ub")
    with pytest.warns(UserWarning, match="solver='proxqp', tol") as caught:
        assert solve_qp(**given, solver="proxqp", tol=1) is not None
    assert caught[0].filename == __file__
    with pytest.raises(FileNotFoundError, match="neither a file nor a built-in"):
        solve_qp(**given, solver="defualt")
    with pytest.raises(qpsolvers.ProblemError, match="not positive semidefinite"):
        solve_qp(**given | {"P": -given["P"]})
    with pytest.raises(qpsolvers.ProblemError):
        solve_qp(**given | {"h": None})


def test_once_registered_qpsolvers_itself_runs_it():
    given = arrays("P q G h A b lb ub")
    register()
    assert "unrolled_qp" in qpsolvers.available_solvers
    x = qpsolvers.solve_qp(**given, solver="unrolled_qp", eps_abs=1e-8)
    assert_allclose(x, qpsolvers.solve_qp(**given, solver="daqp"), atol=1e-6)
    with pytest.raises(ValueError, match="Choose another"):
        register("daqp")


def test_a_product_in_float32_counts_as_symmetric():
    given = arrays("P q")
    given["P"][0, 2] = 1e-7  # where its mirror image has cancelled to zero
    x = solve_qp(given["P"].astype(np.float32), given["q"])
    assert_allclose(x, -np.linalg.solve(given["P"], given["q"]), atol=1e-5)
    with pytest.raises(qpsolvers.ProblemError, match="not symmetric"):
        solve_qp(np.triu(given["P"]), given["q"])


def test_it_takes_pandas_tables():
    given = arrays("P q G h A b lb ub")
    tables = {name: pd.DataFrame(array, dtype="Float64") for name, array in given.items()}
    tables["A"] = tables["A"].iloc[0]  # one row, as a Series
    assert_allclose(solve_qp(**tables), solve_qp(**given))
    with pytest.raises(qpsolvers.ProblemError, match=r"q\[1\] is missing"):
        solve_qp(**given | {"q": pd.Series([1, None, 2], dtype="Float64")})


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_bounds_may_cross_by_rounding_and_beyond_it_have_no_solution(dtype):
    given = arrays("P q G h A b") | {"ub": np.array([1, 0.8, 0.4], dtype)}
    lb = np.array([-1, -1, np.nextafter(given["ub"][2], dtype(1))], dtype)
    assert solve_qp(**given, lb=lb)[2] == given["ub"][2]
    lb[2] = 0.401
    assert solve_qp(**given, lb=lb) is None
    found = solve_problem(qpsolvers.Problem(**given, lb=lb))
    assert (found.found, found.x, found.extras["status"]) == (False, None, uq.Status.INFEASIBLE)
    with pytest.raises(qpsolvers.ProblemError, match="not symmetric"):
        solve_qp(**given | {"P": np.triu(given["P"])}, lb=lb)


def test_the_time_limit_gives_a_point_that_is_not_found():
    given = arrays("P q G h A b lb ub")
    assert solve_qp(**given, time_limit=0) is None
    late = solve_problem(qpsolvers.Problem(**given), time_limit=0)
    assert (late.found, late.extras["status"]) == (False, uq.Status.TIME_LIMIT)
    assert ((given["lb"] <= late.x) & (late.x <= given["ub"])).all()
    assert solve_qp(**given) is not None


def drawn(seed, n=6, density=0.5):
    rng = np.random.default_rng(seed)
    root, G = (rng.normal(size=(n, n)) * (rng.random((n, n)) < density) for _ in range(2))
    return {"P": root @ root.T + np.eye(n), "q": rng.normal(size=n), "G": G, "h": rng.random(n)}


@pytest.mark.parametrize("matrix", [np.array, np.asfortranarray, scipy.sparse.csc_matrix])
@pytest.mark.parametrize(("n", "density"), [(6, 0.5), (100, 0.015)])
def test_a_call_owes_nothing_to_earlier_ones(matrix, n, density):
    def solved(seed, **options):
        given = {k: matrix(a) if a.ndim == 2 else a for k, a in drawn(seed, n, density).items()}
        return solve_problem(qpsolvers.Problem(**given), **options)

    first = solved(0)
    for seed in (1, 2):
        assert_allclose(
            solved(seed, eps_abs=1e-9).x, oracle(uq.QP(**drawn(seed, n, density))), 0, 1e-6
        )
    assert not solved(0, max_iter=0).found
    again = solved(0)
    assert again.extras["iterations"] == first.extras["iterations"] > 0
    assert_allclose(again.x, first.x, atol=1e-9)


def test_arrays_that_were_changed_in_place_are_read_again():
    given = arrays("P q G h", scipy.sparse.csc_matrix)
    solve_qp(**given)
    given["P"].data *= 3
    given["G"].indices[0] = 1
    assert_allclose(solve_qp(**given), oracle(uq.QP(**given)), atol=1e-6)


def test_threads_get_their_own_answers():
    problems = [drawn(seed) for seed in range(8)]
    expected = [oracle(uq.QP(**problem)) for problem in problems]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda problem: solve_qp(**problem), problems * 50))
    assert_allclose(found, expected * 50, atol=1e-5)


def test_few_workspaces_are_kept_and_no_large_one():
    def sizes_alive():
        gc.collect()
        return [repr(each) for each in gc.get_objects() if type(each) is uq.Workspace]

    before = len(sizes_alive())
    for n in [*range(1, 60), 50_000]:
        assert_allclose(solve_qp(scipy.sparse.eye(n, format="csc"), np.ones(n)), -1, atol=1e-6)
    alive = sizes_alive()
    assert len(alive) <= before + 16
    assert any(" 59 " in text for text in alive)
    assert not any(" 50000 " in text for text in alive)


def test_the_whole_solution_is_one_that_the_drivers_take():
    given = arrays("P q G h A b lb ub")
    own = solve_problem(qpsolvers.Problem(**given)).extras["solution"]
    expected = uq.solve(uq.QP(**given))
    assert jax.tree.structure(own) == jax.tree.structure(expected)
    for ours, theirs in zip(*map(jax.tree.leaves, (own, expected)), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert uq.solve(uq.QP(**given), warm_start=own).iterations == 0
