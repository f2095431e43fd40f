import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from benchmarks.papers import osqp_package
from tests.helpers import errors, oracle
from unrolled_qp.engine.batch import reference_solutions

# Variables, inequalities and equalities, from table 1 of the paper.
SIZES = {
    "random_qp": (50, 40, 0),
    "random_qp_eq": (50, 25, 20),
    "portfolio": (275, 250, 26),
    "svm": (210, 400, 0),
    "lasso": (510, 10, 500),
    "huber": (310, 200, 100),
    "linear_ocp": (128, 256, 88),
    "double_integrator": (62, 124, 42),
    "oscillating_masses": (162, 324, 132),
}
each_family = pytest.mark.parametrize("name", uq.families.__all__)


@each_family
def test_sizes_seeds_and_patterns(name):
    family = getattr(uq.families, name)
    batch, longer, other = family(3), family(5), family(3, seed=1)
    assert (batch.q.shape[1], batch.h.shape[1], batch.b.shape[1]) == SIZES[name]
    jax.tree.map(assert_array_equal, batch, longer[:3])
    assert jax.tree.structure(other) == jax.tree.structure(batch)
    assert not all(jax.tree.leaves(jax.tree.map(np.array_equal, batch, other)))


@each_family
def test_references_are_accurate_and_both_forms_are_one_problem(name):
    rows, box = (getattr(uq.families, name)(64, bounds=form) for form in ("rows", "box"))
    solutions = reference_solutions(box)
    found = solutions.status == uq.Status.SOLVED
    assert found.all()
    # The slack is the rounding in the check's own sums.
    assert (errors(box, solutions) <= 1e-9 + 1e-12 * np.abs(solutions.objective)).all()
    x = oracle(rows[0])
    assert_allclose(x @ (rows[0].P @ x) / 2 + rows[0].q @ x, solutions.objective[0], rtol=1e-7)


# For size 4: variables, inequalities and equalities, with bounds as rows.
OSQP_SIZES = {
    "random_qp": (4, 40, 0),
    "equality_qp": (4, 0, 2),
    "portfolio": (404, 400, 5),
    "lasso": (408, 8, 400),
    "huber": (1204, 800, 400),
    "svm": (404, 800, 0),
    "control": (64, 128, 44),
}


@pytest.mark.parametrize("name", uq.families.osqp.__all__)
def test_the_families_of_osqp_have_their_sizes_and_solutions(name):
    family = getattr(uq.families.osqp, name)
    batch, other = family(2, size=4), family(1, seed=1, size=4)
    assert (batch.q.shape[1], batch.h.shape[1], batch.b.shape[1]) == OSQP_SIZES[name]
    assert jax.tree.structure(other) == jax.tree.structure(batch)
    assert not all(jax.tree.leaves(jax.tree.map(np.array_equal, batch[:1], other)))
    for qp in batch:
        assert osqp_package.run(Arrays.of(qp, sparse=True))[1].status == "solved"


def test_patterns_can_differ():
    def patterns(**options):
        return np.asarray(uq.families.portfolio(2, **options).A) != 0

    assert_array_equal(*patterns())
    assert not np.array_equal(*patterns(shared_pattern=False))
    assert not np.array_equal(patterns(), patterns(pattern_seed=1))


def test_exactly_the_infeasible_draws_are_redrawn():
    drawn = uq.families.linear_ocp(40, keep_infeasible=True)
    is_feasible = np.array([oracle(qp) is not None for qp in drawn])
    assert 10 < is_feasible.sum() < 30
    assert_array_equal(uq.families.linear_ocp(is_feasible.sum()).b, drawn.b[is_feasible])


def test_bad_arguments_raise():
    with pytest.raises(ValueError, match="count is 0"):
        uq.families.svm(0)
    with pytest.raises(ValueError, match="seed is -1"):
        uq.families.svm(1, seed=-1)
    with pytest.raises(ValueError, match='"rows" or "box"'):
        uq.families.svm(1, bounds="lb")
    with pytest.raises(ValueError, match="size is 0"):
        uq.families.osqp.svm(1, size=0)


@each_family
@pytest.mark.parametrize("bounds", ["rows", "box"])
def test_the_shipped_solver_solves_unseen_problems_in_few_steps(name, bounds):
    batch = getattr(uq.families, name)(256, seed=11, bounds=bounds)
    options = {"eps_abs": 1e-6, "eps_rel": 0, "max_iter": 50, "fallback": False}
    solutions = uq.solve_batch(batch, f"fast/{name}", **options)
    is_solved = np.asarray(solutions.status) == uq.Status.SOLVED
    assert is_solved.mean() >= 0.98
    assert errors(batch, solutions)[is_solved].max() <= 1e-6
    assert np.median(solutions.iterations) <= (20 if name == "svm" else 10)


@each_family
def test_any_policy_ends_solved_on_any_family(name):
    batch, rng = getattr(uq.families, name)(64, seed=12, bounds="box"), np.random.default_rng(0)
    shipped = [uq.load_solver(f"fast/{other}") for other in uq.families.__all__]
    broken = [
        jax.tree.map(lambda w, k=size: k * rng.normal(size=w.shape).astype(w.dtype), shipped[1])
        for size in (1, 100, np.nan)
    ]
    for solver in (None, *shipped, *broken):
        solutions = uq.solve_batch(batch, solver, eps_rel=0)
        assert_array_equal(solutions.status, uq.Status.SOLVED)
        assert errors(batch[:8], solutions).max() <= 1e-6
    assert solutions.used_fallback.all()
