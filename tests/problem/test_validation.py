import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from tests.helpers import member, mixed, mixed_arrays, mixed_batch

FAULTS = [
    ("q", 1, np.nan, r"q\[1\] is NaN\. Give a finite"),
    ("P", (2, 2), np.inf, r"P\[2, 2\] is inf\. Give a finite"),
    ("G", (3, 4), -np.inf, r"G\[3, 4\] is -inf"),
    ("A", (1, 0), np.nan, r"A\[1, 0\] is NaN"),
    ("b", 0, np.inf, r"b\[0\] is inf"),
    ("h", 2, np.nan, r"h\[2\] is NaN\. Give a number, or inf"),
    ("h", 0, -np.inf, r"h\[0\] is -inf"),
    ("lb", 3, 1e20, r"lb\[3\] is 1e\+20"),
    ("lb", 0, 99, r"lb\[0\] is 99, which exceeds ub"),
    ("h_lower", 2, 99, r"h_lower\[2\] is 99, which exceeds h"),
    ("offset", (), np.nan, "offset is NaN"),
    ("P", (5, 1), 7, r"P\[1, 5\] .* not symmetric.* P \+ P\.T - diag"),
    ("P", (4, 4), -1, r"not positive semidefinite: P\[4, 4\] is -1"),
    ("P", ([0, 1], [1, 0]), 50, "not positive semidefinite: it has a negative eigenvalue"),
]


def spoiled(name, index, value):
    arrays = {key: np.array(array) for key, array in mixed_arrays(0).items()}
    arrays[name][index] = value
    return arrays


@pytest.mark.parametrize(("name", "index", "value", "message"), FAULTS)
def test_bad_data_raises_outside_jit(name, index, value, message):
    arrays = spoiled(name, index, value)
    with pytest.raises(ValueError, match=message):
        uq.solve(uq.QP(**arrays))
    with pytest.raises(ValueError, match=message):
        uq.solve(mixed(0).replace(**arrays))


@pytest.mark.parametrize("solver", ["interior-point", "fast/random_qp"])
def test_bad_data_under_jit_is_invalid_and_touches_no_other_problem(solver):
    good = [mixed_arrays(seed) for seed in range(2 * len(FAULTS))]
    some_bad = good.copy()
    some_bad[::2] = [spoiled(*fault[:3]) for fault in FAULTS]
    solve = jax.jit(jax.vmap(lambda arrays: uq.solve(uq.QP(**arrays), solver)))
    expected, solutions = (
        solve(jax.tree.map(lambda *a: np.stack(a), *b)) for b in (good, some_bad)
    )

    assert_array_equal(solutions.status, [uq.Status.INVALID, uq.Status.SOLVED] * len(FAULTS))
    assert_array_equal(solutions.x[::2], 0)
    odd = slice(1, None, 2)
    jax.tree.map(assert_array_equal, member(solutions, odd), member(expected, odd))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"P": np.ones((8, 7))}, "square"),
        ({"q": np.ones((8, 1))}, "Flatten it"),
        ({"q": None}, "q is None"),
        ({"G": np.ones((7, 9))}, "one column per variable"),
        ({"h": np.ones(6)}, "one entry per row of G"),
        ({"b": None}, "A is given without b"),
        ({"A": None}, "b is given without A"),
        ({"h": None, "h_lower": None}, "G is given without h"),
        ({"A": [[1, 2], [3]]}, "A is not an array"),
        ({"q": np.ones(8) * 1j}, "real numbers"),
        ({"lb": "low"}, "real numbers"),
    ],
)
def test_arrays_that_do_not_fit_raise(changes, message):
    with pytest.raises(ValueError, match=message):
        uq.QP(**mixed_arrays(0) | changes)


def test_a_sparse_triangle_is_refused():
    with pytest.raises(ValueError, match=r"P\[0, 1\] is 1, .* not symmetric"):
        uq.QP(scipy.sparse.csc_array([[2.0, 1], [0, 2]]), [1, 1])


def test_an_error_in_a_batch_names_the_problem():
    with pytest.raises(ValueError, match=r"q\[2, 0\] is NaN"):
        uq.QP([[1]], [[0], [0], [np.nan]])


@pytest.mark.parametrize("backend", ["native", "sparse", "dense"])
def test_convexity_allows_rounding_and_no_more(backend):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    units = np.diag(10.0 ** np.arange(-2, 3))
    spectra = [[1, 1, 0, 0, 0], [1, 1, 1, 1, -1e-9], [0] * 5, [1, 1, 1, 1, -1e-3], [-1] * 5]
    matrices = np.array([units @ basis @ np.diag(s) @ basis.T @ units for s in spectra])
    # In the shape for which other tests compile this solver, but with only a box.
    P = np.pad(matrices, [(0, 19), (0, 3), (0, 3)])
    no_rows = {"h": np.inf, "h_lower": -np.inf, "A": np.zeros((2, 8)), "b": 0}
    batch = mixed_batch(24).replace(P=P, q=1, lb=-1, ub=1, **no_rows)
    solver = uq.Solver(uq.methods.InteriorPoint(), uq.policies.Mehrotra(), backend=backend)
    statuses = uq.solve_batch(batch, solver).status[:5]
    assert_array_equal(statuses, [uq.Status.SOLVED] * 3 + [uq.Status.INVALID] * 2)


def test_a_negative_sparse_diagonal_is_refused():
    with pytest.raises(ValueError, match=r"P\[1, 1\] is -1e-06"):
        uq.solve(uq.QP(scipy.sparse.diags([1, -1e-6]), [0, 0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps_abs": -1}, "eps_abs is -1"),
        ({"eps_rel": np.nan}, "eps_rel is nan"),
        ({"max_iter": 2.5}, "whole number"),
        ({"penalty": [1, 2]}, "9 of them"),
        ({"penalty": 0}, r"penalty\[0\] is 0\. Give a positive"),
        ({"warm_start": np.zeros(3)}, r"warm_start has shape \(3,\)"),
    ],
)
def test_bad_options_raise(options, message):
    with pytest.raises(ValueError, match=message):
        uq.solve(mixed(0), **options)


def test_the_wrong_driver_names_the_right_one():
    with pytest.raises(ValueError, match=r"jax\.vmap\(solve\) or solve_batch"):
        uq.solve(uq.stack([mixed(0)]))
    with pytest.raises(ValueError, match=r"uq\.stack"):
        uq.solve_batch(mixed(0))


def test_a_policy_must_fit_its_method():
    with pytest.raises(TypeError, match="drives FlexQP"):
        uq.Solver(uq.methods.InteriorPoint(), uq.policies.Fast())
