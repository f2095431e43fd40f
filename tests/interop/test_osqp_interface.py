import jax
import numpy as np
import osqp as real_osqp
import pytest
import scipy.sparse as sparse
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.carts import mpc
from unrolled_qp.interop import osqp

TIGHT = {"eps_abs": 1e-9, "eps_rel": 1e-9, "verbose": False}


def small():
    P = sparse.csc_matrix([[4.0, 1, 0], [1, 2, 0.5], [0, 0.5, 3]])
    A = sparse.csc_matrix([[1.0, 1, 1], [1, 0, -1], [0, 1, 0], [2, 0, 1]])
    return (
        P,
        np.array([1.0, -4, 2]),
        A,
        np.array([1, -np.inf, 0, -1]),
        np.array([1, 0.1, 0.7, 1e30]),
    )


def both(*data):
    models = osqp.OSQP(), real_osqp.OSQP()
    for model in models:
        model.setup(*data, **TIGHT)
    return models


def assert_agree(models):
    ours, theirs = (model.solve(raise_error=False) for model in models)
    assert vars(ours).keys() == vars(theirs).keys()
    assert vars(ours.info).keys() >= {name for name in vars(theirs.info) if name[0] != "_"}
    assert (ours.info.status, ours.info.status_val) == (theirs.info.status, theirs.info.status_val)
    assert_allclose(ours.info.obj_val, theirs.info.obj_val, atol=1e-7)
    if ours.info.status == "solved":
        assert_allclose(np.r_[ours.x, ours.y], np.r_[theirs.x, theirs.y], atol=1e-6)
        assert_allclose(ours.info.dual_obj_val, theirs.info.obj_val, atol=1e-7)
        assert max(ours.info.prim_res, ours.info.dual_res, abs(ours.info.duality_gap)) < 1e-7
    return ours, theirs


def test_an_mpc_loop_gives_the_same_trajectory_whatever_jax_is_set_to():
    with jax.enable_x64(False):
        ours = mpc(osqp.OSQP(), **TIGHT)
    assert_allclose(ours, mpc(real_osqp.OSQP(), **TIGHT), atol=1e-6)
    assert np.abs(ours[-1]).max() < 0.05


def test_updates_by_position_agree_with_osqp_and_compile_nothing(compilations):
    P, q, A, l, u = small()
    models = both(sparse.triu(P, format="csc"), q, A, l, u)
    compilations.clear()
    assert_agree(models)
    for change in (
        {"q": -q, "u": u + np.array([0, 1, 1, 0])},
        {"Px": np.array([5, 0, 3, -1, 2.0])},
        {"Px": np.array([0.7, 6]), "Px_idx": np.array([1, 4])},
        {"Ax": np.arange(1.0, A.nnz + 1)},
        {"Ax": np.array([0.0, -2]), "Ax_idx": np.array([5, 0]), "l": l - 1},
    ):
        for model in models:
            model.update(**change)
        assert_agree(models)
    assert not compilations


def test_a_full_p_and_missing_arrays_agree_with_osqp():
    P, q, A, l, u = small()
    for data in (
        (P, q, A, l, u),
        (P, q, None, None, None),
        (P, None, A, l, None),
        (None, q, A, l, u),
    ):
        assert_agree(both(*data))
    with pytest.warns(UserWarning, match="only its upper half") as caught:
        osqp.OSQP().setup(sparse.tril(P), q, A, l, u)
    assert caught[0].filename == __file__


def test_certificates_agree_with_osqp():
    A = sparse.csc_matrix([[1.0, 0], [2, 0]])
    models = both(
        sparse.diags([1.0, 0], format="csc"), np.zeros(2), A, np.r_[1.0, -9], np.r_[5.0, 1]
    )
    ours, theirs = assert_agree(models)
    assert_allclose(ours.prim_inf_cert, theirs.prim_inf_cert, atol=1e-3)
    assert np.isnan(ours.x).all()
    with pytest.raises(osqp.OSQPException, match="primal infeasible") as raised:
        models[0].solve(raise_error=True)
    assert raised.value == real_osqp.SolverStatus.OSQP_PRIMAL_INFEASIBLE
    for model in models:
        model.update(q=np.r_[0, 1.0], u=np.r_[5.0, 9])
    ours, theirs = assert_agree(models)
    assert_allclose(ours.dual_inf_cert, theirs.dual_inf_cert, atol=1e-3)


def test_the_codes_are_those_of_osqp():
    for name in ("SolverStatus", "SolverError"):
        assert all(getattr(real_osqp, name)[code.name] == code for code in getattr(osqp, name))
    assert osqp.OSQP().constant("OSQP_INFTY") == real_osqp.constant("OSQP_INFTY")


def test_warm_starts_and_limits(capsys):
    model = osqp.OSQP()
    model.setup(*small(), warm_start=False)
    first = model.solve()
    assert model.solve().info.iter == first.info.iter > 1
    model.update_settings(max_iter=1, verbose=True)
    assert model.solve().info.status == "maximum iterations reached"
    assert "MAX_ITER after 1 steps" in capsys.readouterr().out
    model.warm_start(x=first.x, y=first.y)
    first.x[:] = 0
    assert (model.solve().info.iter, model.solve().info.status) == (0, "solved")


def test_each_setting_of_osqp_is_used_or_named_in_a_warning():
    model, theirs = both(*small())
    names = [name for name in vars(type(theirs.settings)) if name[0] != "_"]
    with pytest.warns(UserWarning, match="no meaning") as caught:
        model.setup(*small(), **{name: getattr(theirs.settings, name) for name in names})
    assert [warning.filename for warning in caught] == [__file__]
    assert all(
        (name in str(caught[0].message).replace(",", " ")[:-1].split())
        != hasattr(model.settings, name)
        for name in names
    )
    with pytest.raises(ValueError, match=r"Unrecognized settings \['eps'\]"):
        model.update_settings(eps=1)
    with pytest.raises(osqp.OSQPException, match="eps_abs is -1"):
        model.update_settings(eps_abs=-1)


def test_bad_data_raises_in_osqps_names_and_changes_nothing():
    P, q, A, l, u = small()
    with pytest.raises(osqp.OSQPException, match="Call setup first"):
        osqp.OSQP().solve()
    with pytest.raises(osqp.OSQPException, match="not positive semidefinite") as raised:
        osqp.OSQP().setup(-P, q, A, l, u)
    assert raised.value == osqp.SolverError.OSQP_NONCVX_ERROR
    models = both(P, q, A, l, u)
    for message, change in {
        r"l\[0\] is 2, which exceeds u": {"q": 9 * q, "l": l + 1},
        r"A\[0, 0\] is NaN": {"Ax": [np.nan], "Ax_idx": [0]},
        "Give 3 numbers": {"q": [1, 2]},
        "Give 5 numbers": {"Px": P.data},
        "from 0 to 4": {"Px": [1], "Px_idx": [-1]},
        "without Ax": {"Ax_idx": [0]},
        "not positive semidefinite": {"Px": [-1], "Px_idx": [0]},
    }.items():
        with pytest.raises(osqp.OSQPException, match=message):
            models[0].update(**change)
    assert_agree(models)


def test_it_records_each_problem_with_its_start():
    model = osqp.OSQP(record=True)
    with pytest.raises(ValueError, match="Nothing is recorded"):
        model.recorded()
    states = mpc(model, steps=6, **TIGHT)
    problems, starts = model.recorded()
    assert_array_equal(problems.h[:, :4], -states[:-1])
    assert_allclose(starts.x[1:, :4], states[:-2], atol=1e-7)
    assert (uq.solve_batch(problems, warm_start=starts).status == uq.Status.SOLVED).all()

    model.setup(*small())
    x = model.solve().x
    problems, starts = model.recorded()
    assert len(problems) == len(starts) == 7
    assert_allclose(uq.solve(problems[-1], warm_start=starts[-1]).x, x)
