import jax
import numpy as np
import pytest
import qpsolvers
import scipy.sparse
from numpy.testing import assert_allclose

import unrolled_qp as uq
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
    with pytest.warns(UserWarning, match="solver='proxqp', time_limit") as caught:
        assert solve_qp(**given, solver="proxqp", time_limit=1) is not None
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
