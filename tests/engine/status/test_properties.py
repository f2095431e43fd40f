"""Changes that must leave the answer alone, on problems with planted solutions."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import errors
from tests.planted import M, N, P, batch_of, in_other_units, planted

PROBLEMS = [planted(seed) for seed in range(192)]


def unchanged(arrays, rng):
    return arrays, lambda x: x


def rescaled(cost=0, rows=0, variables=0, all_variables=0):
    """Each argument is the most decades by which that unit changes."""

    def change(arrays, rng):
        def factors(decades, size=None):
            return 10 ** rng.uniform(-decades, decades, size)

        units = factors(variables, N) * factors(all_variables)
        return in_other_units(arrays, factors(cost), factors(rows, M + P), units), units.__mul__

    return change


def permuted(arrays, rng):
    columns, of_G, of_A = map(rng.permutation, (N, M, P))
    orders = {"P": columns, "q": columns, "lb": columns, "ub": columns, "A": of_A, "b": of_A}
    arrays = {name: array[orders.get(name, of_G)] for name, array in arrays.items()}
    arrays |= {name: arrays[name][:, columns] for name in "PGA"}
    return arrays, lambda x: x[np.argsort(columns)]


def with_duplicate_rows(arrays, rng):
    """Copies of G's rows follow them, and then A's rows again, as pairs of inequalities."""
    again, factors = rng.integers(M, size=6), rng.uniform(0.1, 10, 6)
    A, b = arrays["A"], arrays["b"]
    return arrays | {
        "G": np.vstack([arrays["G"], factors[:, None] * arrays["G"][again], A, -A]),
        "h": np.r_[arrays["h"], factors * arrays["h"][again], b, -b],
        "h_lower": np.r_[arrays["h_lower"], factors * arrays["h_lower"][again], [-np.inf] * 2 * P],
    }, lambda x: x


CHANGES = {
    "unchanged": unchanged,
    "cost": rescaled(cost=9),
    "rows": rescaled(rows=8),
    "variables": rescaled(variables=4),
    "all variables": rescaled(all_variables=8),
    "everything": rescaled(cost=4, rows=4, variables=2, all_variables=2),
    "permuted": permuted,
    "duplicate rows": with_duplicate_rows,
}


def solve_changed(change, solver, dtype):
    rng = np.random.default_rng(0)
    arrays, undo = zip(*(change(problem.arrays, rng) for problem in PROBLEMS), strict=True)
    batch = batch_of(arrays, dtype)
    solutions = uq.solve_batch(batch, solver)
    assert_array_equal(solutions.status, uq.Status.SOLVED)
    assert solutions.x.dtype == solutions.objective.dtype == dtype
    return batch, solutions, [back(x) for back, x in zip(undo, np.array(solutions.x), strict=True)]


def assert_planted(answers, in_cost, in_x):
    for problem, x in zip(PROBLEMS, answers, strict=True):
        assert_allclose(problem.cost(x), problem.cost(problem.x), rtol=in_cost, atol=in_cost)
        if problem.is_unique:
            assert_allclose(x, problem.x, atol=in_x)


@pytest.mark.parametrize("solver", ["default", "interior-point"])
@pytest.mark.parametrize("change", CHANGES)
def test_the_answer_stays(change, solver):
    *_, answers = solve_changed(CHANGES[change], solver, np.float64)
    assert_planted(answers, in_cost=1e-5, in_x=1e-3)


@pytest.mark.parametrize("change", ["unchanged", "cost", "permuted"])
def test_the_answer_stays_in_float32(change):
    *_, answers = solve_changed(CHANGES[change], "default", np.float32)
    assert_planted(answers, in_cost=1e-3, in_x=0.1)


def test_the_independent_check_passes():
    batch, solutions, _ = solve_changed(unchanged, "default", np.float64)
    assert errors(batch, solutions, eps_rel=1e-9).max() <= 1e-6
    assert solutions.used_fallback.mean() < 0.5
    hurried = uq.solve_batch(batch, dataclasses.replace(uq.load_solver("default"), budget=3))
    assert errors(batch, hurried, eps_rel=1e-9).max() <= 1e-6
    assert hurried.used_fallback.any()
