import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import member, mixed_arrays, oracle
from tests.nonlinear.hock_schittkowski import PROBLEMS, rosenbrock
from unrolled_qp import Status

HS71 = PROBLEMS[71].arguments()
HS71_OPTIMUM = [1, 4.7429994, 3.8211503, 1.3794082]


def solved(*arguments, **options):
    def fields():
        found = uq.sqp(*arguments, **options)
        return {name: getattr(found, name) for name in ("x", "y", "z", "z_box", "status")}

    return jax.tree.map(np.asarray, jax.jit(fields)())


@pytest.mark.parametrize("number", PROBLEMS)
def test_hock_schittkowski_problems_reach_the_published_optimum(number):
    f, x0, g, h, lb, ub = arguments = PROBLEMS[number].arguments()
    found = solved(*arguments)
    x, y, z, z_box = (found[name] for name in ("x", "y", "z", "z_box"))
    assert found["status"] == Status.SOLVED
    assert_allclose(f(x), PROBLEMS[number].optimum, rtol=1e-7, atol=1e-7)

    def rows(function, x):
        return np.ravel(function(x)) if function else np.zeros(0)

    def lagrangian(x):
        return f(x) + z @ rows(g, x) + y @ rows(h, x) + z_box @ x

    slope = [(lagrangian(x + d) - lagrangian(x - d)) / 2e-5 for d in 1e-5 * np.eye(len(x0))]
    assert np.abs(slope).max() < 2e-6
    assert np.r_[rows(g, x), np.abs(rows(h, x)), np.abs(z * rows(g, x)), -z, 0].max() < 1e-6
    assert_array_equal(np.clip(x, lb, ub), x)


def test_an_infeasible_first_linearisation_is_recorded_and_overcome():
    found = uq.sqp(*PROBLEMS[61].arguments(), record=True, max_iter=20)
    assert found.status == Status.SOLVED
    assert_allclose(found.objective, PROBLEMS[61].optimum, rtol=1e-8)
    met = found.subproblems()
    assert len(met) == found.iterations
    assert oracle(met.problems[0]) is None
    assert oracle(met.problems[-1]) is not None


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "interior-point", "hessian": "gauss-newton"},
        {"solver": functools.partial(uq.solve, solver="fast/svm", max_iter=40)},
        {"solver": uq.load_solver("default").stochastic(), "key": jax.random.key(0)},
    ],
    ids=["gauss-newton", "function", "stochastic"],
)
def test_any_qp_solver_will_do(options):
    found = solved(*HS71, **options)
    assert found["status"] == Status.SOLVED
    assert_allclose(found["x"], HS71_OPTIMUM, atol=1e-5)


def test_float32_reaches_its_own_tolerance():
    f, x0, *rest = HS71
    found = solved(f, x0.astype(np.float32), *rest)
    assert (found["status"], found["x"].dtype) == (Status.SOLVED, np.float32)
    assert_allclose(found["x"], HS71_OPTIMUM, atol=1e-3)


def test_the_units_of_the_functions_do_not_change_the_answer():
    f, x0, g, h, lb, ub = HS71

    def x(of_cost, of_rows):
        scaled = (lambda x: of_rows * g(x)), (lambda x: of_rows * h(x))
        found = uq.sqp(lambda x: of_cost * f(x), x0, *scaled, lb, ub)
        return found.status, found.x

    units = jnp.array([[1e-9, 1], [1e9, 1], [1, 1e-6], [1, 1e6], [1e6, 1e-4]])
    status, points = jax.jit(jax.vmap(x))(*units.T)
    assert_array_equal(status, Status.SOLVED)
    assert_allclose(points, np.tile(HS71_OPTIMUM, (5, 1)), atol=1e-5)


def test_each_member_of_a_batch_gets_its_own_status():
    def solve(x0, squared_radius, linear, curvature):
        def f(x):
            return curvature * x[0] ** 2 + linear * x[0] + x[1] - jnp.log(x[1])

        found = uq.sqp(
            f, x0, lambda x: [squared_radius - x[0] ** 2, x[1] ** 2 - 4 * squared_radius]
        )
        return found.status, found.x, found.violation

    cases = [
        (Status.SOLVED, [3, 30], 1, 0, 1),  # the first step leaves the logarithm's domain
        (Status.SOLVED, [0, 1], 1, 0, 1),  # the start is a maximum of the violation
        (Status.INFEASIBLE, [1, 1], -1, 0, 1),
        (Status.UNBOUNDED, [2, 1], 1, -1, 0),
        (Status.INVALID, [2, -1], 1, 0, 1),
        (Status.INVALID, [np.nan, 1], 1, 0, 1),
    ]
    expected, *arguments = (np.array(column, float) for column in zip(*cases, strict=True))
    status, x, violation = jax.jit(jax.vmap(solve))(*arguments)
    assert_array_equal(status, expected)
    assert_allclose(np.abs(x[:2]), 1, atol=1e-5)
    assert_allclose(violation[2], 4, atol=1e-3)
    assert np.isfinite(x).all()


def test_a_function_that_is_nan_around_the_start_claims_nothing():
    found = solved(lambda x: x[0] + jnp.where(x[0] < 1, jnp.nan, 0), [1.0])
    assert found["status"] == Status.NUMERICAL_ERROR
    assert_array_equal(found["x"], 1)


def test_a_penalty_gives_the_l1_solution():
    arrays = mixed_arrays(0) | {"h_lower": None, "h": np.full(7, -3.0)}
    P, q, G, h, A, b, lb, ub = (arrays[name] for name in ("P", "q", "G", "h", "A", "b", "lb", "ub"))
    penalty = np.r_[np.full(7, 0.5), np.inf, 2]
    rows = (lambda x: G @ x - h), (lambda x: A @ x - b)
    found = solved(lambda x: x @ P @ x / 2 + q @ x, np.zeros(8), *rows, lb, ub, penalty=penalty)
    assert found["status"] == Status.RELAXED
    assert_allclose(found["x"], oracle(uq.QP(**arrays), penalty), atol=1e-6)


def test_a_run_that_is_cut_short_goes_on_from_its_result():
    def in_three_parts(x0):
        def more(last, limit):
            found = uq.sqp(lambda x: rosenbrock(*x), x0, max_iter=limit, warm_start=last)
            return found, found

        blank = jax.eval_shape(lambda: more(None, 0)[0])
        unusable = jax.tree.map(lambda k: jnp.full(k.shape, Status.INVALID, k.dtype), blank)
        return jax.lax.scan(more, unusable, jnp.array([5, 100, 100]))[1]

    parts = jax.jit(in_three_parts)(np.array([-1.2, 1]))
    assert_array_equal(parts.status, [Status.MAX_ITER, Status.SOLVED, Status.SOLVED])
    assert (parts.iterations[0], parts.iterations[2]) == (5, 0)
    assert_allclose(member(parts, 1).x, 1, atol=1e-5)


def test_repeated_calls_share_a_program_yet_see_what_the_function_reads(compilations):
    def f(x):
        return jnp.sum((x - target - shift) ** 2)

    counts = []
    for shift, target in ((1.0, np.ones(2)), (1.0, np.arange(2.0)), (1 + 1e-9, np.arange(2.0))):
        assert_allclose(uq.sqp(f, [5, 5], eps_abs=1e-12, eps_rel=0).x, target + shift, 0, 1e-12)
        counts.append(len(compilations))
    assert counts[0] == counts[1] < counts[2]


def square(x):
    return x @ x


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": lambda x: x}, r"f returned shape \(2,\). It must return one number"),
        ({"g": lambda x: x <= 1}, "g returned dtype bool. For a <= b"),
        ({"h": lambda x: [x, x[0]]}, "h returned a list that is not one array"),
        ({"h": lambda x: None}, "h returned a NoneType"),
        ({"g": [square]}, "g is a list. Give one function"),
        ({"f": None}, "f is a NoneType. Give one function"),
        ({"x0": np.ones((3, 2))}, r"x0 has shape \(3, 2\)"),
        ({"x0": [1, np.nan]}, r"x0\[1\] is nan"),
        ({"lb": [0, 0, 0]}, r"lb has shape \(3,\), but \(2,\)"),
        ({"lb": [0, 2], "ub": 1}, r"lb\[1\] is 2 and ub\[1\] is 1"),
        ({"g": square, "penalty": 0}, "penalty is 0"),
        ({"hessian": "bfgs"}, "hessian is 'bfgs'"),
        ({"eps_abs": -1}, "eps_abs is -1"),
        ({"warm_start": [1, 2]}, "Give a point alone as x0"),
        ({"g": lambda x: jnp.log(-x)}, "The value of g is not finite at the start"),
        ({"f": lambda x: jnp.sqrt(x[0] - 1)}, "The derivative of f is not finite at the start"),
    ],
)
def test_mistakes_get_a_clear_error(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        uq.sqp(**{"f": square, "x0": [1, 2]} | arguments)


def test_residuals_give_scipys_least_squares_fit():
    times = np.linspace(0, 2, 9)
    observed = 2 * np.exp(-1.5 * times) + 0.01 * np.cos(7 * times)

    def misfit(x):
        return x[0] * jnp.exp(x[1] * times) - observed

    best = scipy.optimize.least_squares(misfit, [1.0, 0], xtol=1e-14, ftol=1e-14, gtol=1e-14)
    for hessian in ("exact", "gauss-newton"):
        found = uq.sqp(None, [1.0, 0], residuals=misfit, hessian=hessian, eps_abs=1e-10)
        assert found.reliable_gradient
        assert_allclose(found.x, best.x, atol=1e-7)
        assert_allclose(found.objective, 2 * best.cost)
