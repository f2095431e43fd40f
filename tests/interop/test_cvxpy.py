import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import unrolled_qp as uq
from unrolled_qp.interop.cvxpy import Parametrised, UnrolledQP

TIGHT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def portfolio():
    w, F = cp.Variable(8), normal(8, 8)
    gain = normal(8) @ w - cp.quad_form(w, F @ F.T) + 3
    return cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0, w <= 0.4])


def lasso():
    x = cp.Variable(10)
    cost = cp.sum_squares(normal(15, 10) @ x - normal(15)) + 2 * cp.norm1(x)
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) >= 1])


def huber():
    x = cp.Variable(4, bounds=[-0.2, 0.3])
    cost = cp.sum(cp.huber(normal(12, 4) @ x - 3 * normal(12)))
    return cp.Problem(cp.Minimize(cost), [x[0] == x[1] + 0.1])


def svm():
    w, b, slack = cp.Variable(3), cp.Variable(), cp.Variable(20, nonneg=True)
    margins = cp.multiply(np.sign(normal(20)), normal(20, 3) @ w + b)
    return cp.Problem(cp.Minimize(cp.sum_squares(w) + cp.sum(slack)), [margins >= 1 - slack])


def control():
    x, u = cp.Variable((2, 7)), cp.Variable((1, 6))
    dynamics = x[:, 1:] == np.array([[1, 0.5], [0, 1]]) @ x[:, :-1] + np.array([[0], [0.5]]) @ u
    cost = cp.sum_squares(x) + cp.sum_squares(u)
    return cp.Problem(cp.Minimize(cost), [dynamics, x[:, 0] == [4, 0], cp.abs(u) <= 1])


def transport():
    flow = cp.Variable((3, 4))
    rows = [flow >= 0, cp.sum(flow, 1) <= [5, 7, 9], cp.sum(flow, 0) == [1.5, 4.25, 6.1, 3.3]]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(np.abs(normal(3, 4)), flow))), rows)


def minimax():
    x = cp.Variable(3)
    cost = cp.norm_inf(normal(9, 3) @ x - normal(9))
    return cp.Problem(cp.Minimize(cost), [cp.max(x) <= -0.1])


def nearest_symmetric():
    X = cp.Variable((3, 3), symmetric=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - normal(3, 3))), [cp.trace(X) == 1])


def unconstrained():
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.sum_squares(normal(5, 3) @ x - 1) - 7))


def infeasible_qp():
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 1, np.array([1, 2, 3]) @ x == 1])


def infeasible_maximum():
    x = cp.Variable(2)
    return cp.Problem(cp.Maximize(x[0]), [cp.sum(x) <= 1, 2 * cp.sum(x) >= 3])


def unbounded_qp():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.square(x[0]) - x[1]), [x[1] >= x[0]])


def unbounded_maximum():
    x = cp.Variable(2, nonneg=True)
    return cp.Problem(cp.Maximize(cp.sum(x)), [x[0] - x[1] <= 1])


MODELS = [portfolio, lasso, huber, svm, control, transport, minimax, nearest_symmetric]
MODELS += [unconstrained, infeasible_qp, infeasible_maximum, unbounded_qp, unbounded_maximum]


@pytest.mark.parametrize("model", MODELS)
def test_status_value_and_duals_match_clarabel(model):
    ours, theirs = model(), model()
    ours.solve(solver=UnrolledQP())
    theirs.solve(**TIGHT)
    assert ours.status == theirs.status
    assert_allclose(ours.value, theirs.value, atol=1e-5)
    assert_allclose(ours.solution.opt_val, theirs.value, atol=1e-5)
    if ours.status == cp.UNBOUNDED or not ours.constraints:
        assert all(constraint.dual_value is None for constraint in ours.constraints)
        return
    duals = [np.hstack([np.ravel(c.dual_value) for c in p.constraints]) for p in (ours, theirs)]
    if ours.status == cp.INFEASIBLE:  # a certificate has no scale
        duals = [each / np.abs(each).max() for each in duals]
    assert_allclose(*duals, atol=1e-4)


def tracking():
    x, target, gain = cp.Variable(4), cp.Parameter(4), cp.Parameter(4)
    rows = [gain @ x <= 1, cp.sum(x) == 1, x >= -0.5]
    target.value, gain.value = 2 * normal(4), np.arange(1.0, 5)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rows), target, gain


def test_it_starts_warm_and_compiles_once_even_if_a_parameter_is_zero(compilations):
    problem, _, gain = tracking()

    def steps(**options):
        problem.solve(solver=UnrolledQP(), **options)
        return problem.solver_stats.num_iters

    cold = steps()
    compilations.clear()
    assert (steps(), steps(warm_start=False)) == (0, cold)
    gain.value = np.array([0, 0, 3.0, 4])
    assert problem.solve(solver=UnrolledQP()) == pytest.approx(problem.solve(**TIGHT), abs=1e-5)
    assert cold > 0
    assert not compilations


def test_it_takes_a_saved_solver_and_options_and_works_in_float64(tmp_path):
    problem, *_ = tracking()
    expected = problem.solve(**TIGHT)
    uq.save_solver(tmp_path / "mine.safetensors", uq.load_solver("interior-point"))
    with jax.enable_x64(False):
        value = problem.solve(solver=UnrolledQP(tmp_path / "mine.safetensors", eps_abs=1e-10))
    assert value == pytest.approx(expected, abs=1e-8)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=UnrolledQP("interior-point"), max_iter=1)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 1)
    with pytest.warns(UserWarning, match="ignored: rho") as caught:
        problem.solve(solver=UnrolledQP(), rho=1)
    assert caught[0].filename == __file__
    with pytest.raises(TypeError, match="not eps"):
        UnrolledQP(eps=1)


def test_a_model_that_is_no_qp_is_refused():
    x, whole = cp.Variable(2), cp.Variable(integer=True)
    for cost in (cp.norm2(x - 1), cp.abs(whole - 0.5)):
        with pytest.raises(cp.SolverError):
            cp.Problem(cp.Minimize(cost)).solve(solver=UnrolledQP())


@pytest.fixture(scope="module")
def everything():
    """Parameters in each array of the QP, and leaves that CVXPY stores in fewer entries."""
    X, D, x = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2), diag=True), cp.Variable(3)
    S, W = cp.Parameter((2, 2), symmetric=True, name="S"), cp.Parameter((2, 2), diag=True, name="W")
    M, weight = cp.Parameter((2, 3), name="M"), cp.Parameter(nonneg=True, name="weight")
    cost = cp.sum_squares(X - S) + cp.sum_squares(D - W) + weight * cp.sum_squares(x) + weight
    rows = [M @ x == cp.diag(X) + 1, np.array([[0.1, 9], [0.2, 5]]) >= X + D, M[0] @ x >= 2]
    problem = cp.Problem(cp.Maximize(M[1] @ x - cost), rows)
    values = np.array([[1, 2], [2, -1.0]]), np.diag([0.5, -2]), normal(2, 3), np.array(0.7)

    def reference(*values):
        for parameter, value in zip((S, W, M, weight), values, strict=True):
            parameter.value = value
        problem.solve(**TIGHT)
        return [X.value, D.value.toarray(), x.value], [c.dual_value for c in rows], problem.value

    return Parametrised(problem, [S, W, M, weight], [X, D, x]), values, reference


def test_the_function_matches_clarabel_single_batched_and_vmapped(everything):
    model, (S, W, M, weight), reference = everything
    weights = np.array([weight, 2.0, 5.0])
    batch = model(S, W, M, weights)
    mapped = jax.jit(jax.vmap(model, (None, None, None, 0)))(S, W, M, weights)
    assert model.qp(S, W, M, weights).batch_shape == (3,)
    answers = [(weight, model(S, W, M, weight))]
    for found in (batch, mapped):
        answers += [(weights[2], jax.tree.map(lambda array: np.asarray(array)[2], found))]
    for value, answer in answers:
        assert answer.status == uq.Status.SOLVED
        expected = jax.tree.leaves(reference(S, W, M, value))
        for ours, theirs in zip(jax.tree.leaves(answer[:3]), expected, strict=True):
            assert ours.shape == np.shape(theirs)
            assert_allclose(ours, theirs, atol=1e-5)


def test_its_gradient_matches_finite_differences_of_clarabel(everything):
    model, values, reference = everything

    def loss(variables, duals, objective):
        return sum(jnp.sum(jnp.sin(leaf)) for leaf in (*variables, *duals, objective))

    gradients = jax.jit(jax.grad(lambda v: loss(*model(*v, eps_abs=1e-10)[:3])))(values)
    assert_allclose(gradients[0], gradients[0].T)
    moves = np.array([[1, -2], [-2, 3.0]]), np.diag([1.0, 2]), normal(3, 2).T, np.array(1.0)
    for index, (gradient, move) in enumerate(zip(gradients, moves, strict=True)):
        ends = [
            [*values[:index], values[index] + t * move, *values[index + 1 :]] for t in (1e-4, -1e-4)
        ]
        slope = (loss(*reference(*ends[0])) - loss(*reference(*ends[1]))) / 2e-4
        assert_allclose(np.sum(gradient * move), slope, rtol=1e-3, atol=1e-4)


def test_values_that_break_a_parameters_attributes_are_refused(everything):
    model, (S, W, M, weight), _ = everything
    bad = {
        "weight must be nonnegative": (S, W, M, -weight),
        "S must be symmetric": (np.triu(S), W, M, weight),
        "W must be zero outside": (S, S, M, weight),
        "M must be free of NaN": (S, W, M * np.nan, weight),
    }
    for message, values in bad.items():
        with pytest.raises(ValueError, match=message):
            model(*values)
    columns = [np.stack(each) for each in zip(*bad.values(), (S, W, M, weight), strict=True)]
    statuses = jax.jit(jax.vmap(model))(*columns).status
    assert statuses.tolist() == [uq.Status.INVALID] * 4 + [uq.Status.SOLVED]
    with pytest.raises(ValueError, match=r"M has shape \(3, 2\)"):
        model(S, W, M.T, weight)
    with pytest.raises(ValueError, match=r"lengths \[2, 3\]"):
        model(S, W, np.stack([M, M]), np.ones(3))
    with pytest.raises(TypeError, match="each of S, W, M, weight"):
        model(S)


def test_a_model_that_cannot_be_a_function_is_refused():
    problem, target, gain = tracking()
    with pytest.raises(ValueError, match="once in parameters"):
        Parametrised(problem, [target])
    with pytest.raises(ValueError, match="not a variable of this problem"):
        Parametrised(problem, [target, gain], [cp.Variable()])
    x, p = cp.Variable(), cp.Parameter()
    with warnings.catch_warnings(action="ignore"), pytest.raises(cp.error.DPPError):
        Parametrised(cp.Problem(cp.Minimize(cp.square(x) + p * p * x)), [p])


NEARLY_CONVEX = [np.diag([1, -1e-11]), np.array([[1e-11, 9e-11], [9e-11, 1e-11]])]


@pytest.mark.parametrize("P", NEARLY_CONVEX)
@pytest.mark.parametrize(("weight", "reach"), [(1, 1), (1e3, 1), (1, 1e8)])
def test_what_cvxpy_takes_as_convex_is_solved(P, weight, reach):
    x = cp.Variable(2)
    floor = x >= -reach
    problem = cp.Problem(cp.Minimize(weight * cp.quad_form(x, P) + cp.sum(x)), [floor, x <= reach])
    problem.solve(solver=UnrolledQP())
    expected = np.array([-0.5 / weight if P[0, 0] == 1 else -reach, -reach])
    assert problem.status == cp.OPTIMAL
    assert_allclose(x.value, expected, rtol=1e-9, atol=1e-5)
    assert_allclose(problem.solution.opt_val, problem.objective.value, rtol=1e-9)
    assert_allclose(floor.dual_value, 2 * weight * P @ x.value + 1, atol=1e-5)


@pytest.mark.parametrize("P", [*NEARLY_CONVEX, cp.psd_wrap(np.diag([1, -1e-3]))])
def test_a_saddle_raises_an_error_of_both_packages(P):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P)), [x >= -1e8, x <= 1e8])
    with pytest.raises(cp.SolverError, match="not positive semidefinite") as raised:
        problem.solve(solver=UnrolledQP())
    assert isinstance(raised.value, ValueError)


def test_a_saddle_is_not_called_optimal_for_lack_of_time():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, NEARLY_CONVEX[0])), [x >= -1e8, x <= 1e8])
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=UnrolledQP(), time_limit=0)
    assert problem.status == cp.USER_LIMIT


@pytest.mark.parametrize(("lower", "status"), [(0.1 + 0.2, cp.OPTIMAL), (0.31, cp.INFEASIBLE)])
def test_bounds_that_cross_by_more_than_rounding_are_infeasible(lower, status):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, np.eye(2))), [x >= lower, x <= 0.3])
    problem.solve(solver=UnrolledQP())
    assert problem.status == status


def test_bounds_hold_exactly_even_when_the_time_is_up():
    x, floor = cp.Variable(3, bounds=[1, 5]), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [x[0] >= floor, cp.sum(x) >= 6.5])
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=UnrolledQP(), time_limit=0)
    own = problem.solver_stats.extra_stats
    assert (problem.status, own.status) == (cp.USER_LIMIT, uq.Status.TIME_LIMIT)
    assert (own.x >= [2, 1, 1]).all()
    floor.value = 3.0
    problem.solve(solver=UnrolledQP(time_limit=60))
    assert x.value[0] == 3
    assert_allclose(x.value, [3, 1.75, 1.75], atol=1e-6)


def test_the_tightest_of_several_bounds_gets_the_multiplier():
    X = cp.Variable((2, 2), symmetric=True, bounds=[-np.array([[1, 0.5], [0.7, 1]]), 9])
    x, caps = cp.Variable(3), cp.Parameter(3)
    rows = [x <= caps, x <= 1, x >= -1, 2 * x[2] >= -1, x[0] + x[1] <= 1.8]
    cost = cp.sum_squares(x - [4, 3, -2]) + cp.sum_squares(X + 3)
    ours, theirs = (cp.Problem(cp.Minimize(cost), rows) for _ in range(2))
    for caps.value in np.array([[0.5, 2, 2], [2, 0.1, 0], [2, 2, 2], [0, -2, 0], [3, 0.2, 2]]):
        value = ours.solve(solver=UnrolledQP())
        duals = np.hstack([row.dual_value for row in rows])
        assert_allclose(value, theirs.solve(**TIGHT), atol=1e-5)
        if ours.status == cp.INFEASIBLE:
            assert duals[1] == pytest.approx(duals[7]) != 0
        else:
            assert_allclose(duals, np.hstack([row.dual_value for row in rows]), atol=1e-5)


def test_a_perspective_is_solved_if_it_is_a_qp_and_refused_if_not():
    x, scale = cp.Variable(2), cp.Variable(nonneg=True)
    limits = [x >= [1, -2], scale >= 0.5]
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.norm1(x) + 4, scale)), limits)
    assert_allclose(problem.solve(solver=UnrolledQP()), 1 + 4 * 0.5, atol=1e-5)
    assert_allclose(x.value, [1, 0], atol=1e-5)
    conic = cp.Problem(cp.Minimize(cp.perspective(cp.norm2(x), scale)), limits)
    with pytest.raises(cp.SolverError, match="cannot solve this problem"):
        conic.solve(solver=UnrolledQP())


def test_the_adapter_has_a_name_but_is_never_the_default():
    problem = portfolio()
    value = problem.solve()
    assert problem.solver_stats.solver_name != "UNROLLED_QP"
    assert_allclose(problem.solve(solver="UNROLLED_QP"), value, atol=1e-4)
    assert problem.solver_stats.solver_name == "UNROLLED_QP"


@pytest.mark.parametrize(("low", "level", "value"), [(0, 2, 3), (2, 2, np.inf), (0, 1, np.inf)])
def test_a_model_whose_variables_all_drop_out_is_decided_by_its_constants(low, level, value):
    empty = np.array([]) + cp.Variable() <= 0
    problem = cp.Problem(cp.Minimize(3), [empty, cp.Constant(low) <= 1, cp.Constant(level) == 2])
    assert problem.solve(solver=UnrolledQP()) == pytest.approx(value)
    assert problem.solver_stats.extra_stats.x.shape == (0,)
