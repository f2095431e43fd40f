import pickle
from types import SimpleNamespace

import jax
import numpy as np
import osqp as real_osqp
import pandas as pd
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
        assert getattr(osqp, name).__members__ == getattr(real_osqp, name).__members__
    assert osqp.OSQP().constant("OSQP_INFTY") == real_osqp.constant("OSQP_INFTY")


def test_programs_can_read_what_they_read_of_osqp():
    ours, theirs = both(*small())
    assert {name for name in dir(real_osqp) if name[0] != "_"} - set(dir(osqp)) == {
        *("interface", "ext_builtin")
    }
    assert osqp.__version__.split(".")[0] == real_osqp.__version__.split(".")[0]
    assert osqp.algebras_available() == [osqp.default_algebra()] == [ours.algebra]
    assert (osqp.algebra_available("builtin"), osqp.algebra_available("cuda")) == (True, False)
    for name in ("algebra", "solver_type", "cg_preconditioner", "n", "m"):
        assert getattr(ours, name) == getattr(theirs, name)
    assert (str(ours), str(osqp.OSQP())) == (str(theirs), str(real_osqp.OSQP()))
    for name in (name for name in vars(type(theirs.settings)) if name[0] != "_"):
        value = getattr(theirs.settings, name)
        assert getattr(ours.settings, name) == getattr(value, "value", value), name
    assert ours.has_capability("OSQP_CAPABILITY_UPDATE_MATRICES")
    assert not ours.has_capability("OSQP_CAPABILITY_CODEGEN")
    with pytest.warns(UserWarning, match="ignored: polish, rho, solver_type"):
        ours.update_settings(rho=3, polish=True, solver_type="indirect")
    assert (ours.settings.rho, ours.settings.polishing, ours.solver_type) == (3, True, "indirect")


def test_residuals_that_are_read_late_are_those_of_their_own_solve():
    P, q, A, l, u = small()
    model = osqp.OSQP()
    model.setup(P, q, A, l, u, max_iter=1)
    results = [model.solve()]
    x, y = results[0].x.copy(), results[0].y.copy()
    expected = np.abs(P @ x + q + A.T @ y).max(), np.maximum(l - A @ x, A @ x - u).clip(0).max()
    assert max(expected) > 1e-3
    results[0].x[:] = q[:] = 7
    model.update(q=q, Ax=2 * A.data)
    model.solve()
    results.append(pickle.loads(pickle.dumps(results[0])))
    for info in (each.info for each in results):
        assert isinstance(info, SimpleNamespace)
        assert_allclose((info.dual_res, info.prim_res), expected)
    assert "duality_gap=" in repr(model.solve())
    assert not hasattr(model.solve().info, "pri_res")


def test_the_time_limit_has_osqps_status_and_can_be_lifted():
    model = osqp.OSQP()
    model.setup(*small(), time_limit=1e-9)
    results = model.solve()
    assert results.info.status == "run time limit reached"
    assert results.info.status_val == real_osqp.SolverStatus.OSQP_TIME_LIMIT_REACHED
    assert np.isfinite(np.r_[results.x, results.y, results.info.prim_res]).all()
    for no_limit in (0, 1e10, 60):
        model.update_settings(time_limit=no_limit, warm_starting=False)
        assert model.solve().info.status == "solved"
    with pytest.raises(osqp.OSQPException, match="time_limit is -1") as raised:
        model.update_settings(time_limit=-1)
    assert raised.value == osqp.SolverError.OSQP_SETTINGS_VALIDATION_ERROR


@pytest.mark.parametrize("layout", [sparse.csr_array, sparse.coo_array, sparse.csc_array])
def test_random_patterns_and_updates_agree_with_osqp(layout):
    rng = np.random.default_rng(0)
    root, A = (sparse.random_array((rows, 12), density=0.2, rng=rng) for rows in (12, 9))
    P, A = root.T @ root + sparse.eye_array(12), sparse.vstack([A, sparse.eye_array(12)])
    upper, A, width = sparse.csc_matrix(sparse.triu(P)), sparse.csc_matrix(A), rng.random(21)
    models = osqp.OSQP(), real_osqp.OSQP()
    models[0].setup(layout(P), np.ones(12), layout(A), -width, width, **TIGHT)
    models[1].setup(upper.copy(), np.ones(12), A.copy(), -width, width, **TIGHT)
    for _ in range(5):
        change = {"q": rng.normal(size=12), "Ax": A.data * rng.uniform(0.5, 2, A.nnz)}
        change["Px"] = upper.data * rng.uniform(0.9, 1.1, upper.nnz)
        for model in models:
            model.update(**change)
        assert_agree(models)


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
    named = str(caught[0].message).replace(",", " ")[:-1].split()
    used = {"eps_abs", "eps_rel", "max_iter", "time_limit", "warm_starting", "verbose"}
    assert set(names) - set(named) == used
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


def solved(*problem, **changes):
    model = osqp.OSQP()
    model.setup(*problem)
    model.update(**changes)
    return model.solve(raise_error=True).x


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_bounds_may_cross_by_rounding(dtype):
    P, q, A, l, u = small()
    l, u = l.astype(dtype), u.astype(dtype)
    above = np.where(l == u, np.nextafter(l, dtype(np.inf)), l)
    assert (above > u).any()
    assert_array_equal(solved(P, q, A, above, u), solved(P, q, A, l, u))
    assert_array_equal(solved(P, q, A, l, u, l=above), solved(P, q, A, l, u))


def test_it_takes_pandas_tables():
    P, q, A, l, u = small()
    tables = [pd.DataFrame(a, dtype="Float64") for a in (P.toarray(), q, A.toarray(), l, u)]
    change = {"Ax": pd.Series([2], dtype=object), "Ax_idx": pd.Series([0], dtype="Int64")}
    assert_allclose(solved(*tables, **change), solved(*small(), Ax=[2], Ax_idx=[0]), atol=1e-6)
    with pytest.raises(osqp.OSQPException, match=r"A\[0, 0\] is the text"):
        solved(P, q, A.toarray().astype(str), l, u)


@pytest.mark.filterwarnings("error")
def test_the_rounding_of_float32_draws_no_warning_about_symmetry():
    P, *rest = small()
    solved(P + 1e-5 * sparse.tril(P, -1), *rest)


def test_a_warm_start_of_zeros_repeats_the_first_solve():
    random = np.random.default_rng(2)
    F, A = random.random((100, 100)), random.random((200, 100))
    model = osqp.OSQP()
    model.setup(F @ F.T, random.normal(size=100), A, -random.random(200), random.random(200))
    first = model.solve()
    model.warm_start(x=np.zeros(100), y=np.zeros(200))
    again = model.solve()
    assert again.info.iter == first.info.iter
    assert_array_equal(again.x, first.x)


def adjoints(model, dx, dy=None):
    model.solve(raise_error=True)
    model.adjoint_derivative_compute(dx=dx, dy=dy)
    return *model.adjoint_derivative_get_mat(), *model.adjoint_derivative_get_vec()


def test_adjoint_derivatives_agree_with_osqp_whatever_jax_is_set_to():
    models, dx = both(*small()), np.array([1.0, -2, 0.5])
    with jax.enable_x64(False):
        ours, theirs = (adjoints(model, dx) for model in models)
    for own, other in zip(ours, theirs, strict=True):
        assert own.dtype == np.float64
        assert_allclose(own, other, atol=1e-6)
    ours, theirs = (model.adjoint_derivative_get_mat(False, False) for model in models)
    for own, other in zip(ours, theirs, strict=True):
        assert (own.m, own.n) == (other.m, other.n)
    assert_allclose(ours[0].x, theirs[0].x, atol=1e-6)
    assert_allclose(np.r_[ours[1].x, ours[1].i], np.r_[theirs[1].x, theirs[1].i], atol=1e-6)


def test_adjoint_derivatives_of_the_multipliers_agree_with_differences():
    (P, q, A, l, u), dx, dy = small(), np.array([1.0, -2, 0.5]), np.array([0.3, 1, -1, 2])
    model, peer = both(P, q, A, l, u)
    dP, dA, dq, dl, du = adjoints(model, dx, dy)

    def loss(step):
        peer.setup((1 + step) * P, q + step, (1 - step) * A, l + step, u + step, **TIGHT)
        found = peer.solve(raise_error=True)
        return dx @ found.x + dy @ found.y

    dP += np.triu(dP, 1).T
    slope = P.multiply(dP).sum() + dq.sum() - A.multiply(dA).sum() + dl.sum() + du.sum()
    assert_allclose(slope, (loss(1e-3) - loss(-1e-3)) / 2e-3, rtol=1e-4)


def test_adjoint_derivatives_need_a_current_solution_and_warn_at_a_kink():
    P, _, A, l, u = small()
    model = osqp.OSQP()
    model.setup(P, np.zeros(3), A, np.minimum(l, 0), u)  # x = 0 rests on a bound without force
    with pytest.warns(UserWarning, match="may not be differentiable"):
        adjoints(model, np.ones(3))
    model.update(l=np.array([1, 0, 0.5, 9]))
    with pytest.raises(ValueError, match="adjoint_derivative_compute, first"):
        model.adjoint_derivative_get_vec()
    with pytest.raises(ValueError, match="Call solve first"):
        model.adjoint_derivative_compute(np.ones(3))
    model.solve()
    with pytest.raises(ValueError, match="status is INFEASIBLE"):
        model.adjoint_derivative_compute(np.ones(3))
