"""Infeasible, unbounded and relaxed problems, beside SciPy's LP solver and Clarabel."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from tests.helpers import assert_claim_holds, member, mixed, oracle
from tests.planted import M, N, P, batch_of, disturbed, in_other_units

COUNT = 128
PROBLEMS = [disturbed(seed) for seed in range(COUNT)]
BATCH = [problem.arrays for problem in PROBLEMS]


def rows_of(arrays):
    C = np.vstack([arrays["G"], arrays["A"]])
    return C, np.r_[arrays["h_lower"], arrays["b"]], np.r_[arrays["h"], arrays["b"]]


def violations(arrays, x):
    C, lower, upper = rows_of(arrays)
    return np.abs(C @ x - (C @ x).clip(lower, upper))


def least_l1(cost, C, lower, upper, penalty, box):
    """The optimum of the LP with these rows, each of which may be violated at its penalty."""
    slacks = np.hstack([np.eye(len(C)), -np.eye(len(C))])[:, np.tile(penalty < np.inf, 2)]
    weights = np.tile(penalty[penalty < np.inf], 2)
    bounds = np.r_[box[0], 0 * weights], np.r_[box[1], weights + np.inf]
    rows = scipy.optimize.LinearConstraint(np.hstack([C, slacks]), lower, upper)
    return scipy.optimize.milp(np.r_[cost, weights], constraints=rows, bounds=bounds).fun


class Truth(NamedTuple):
    violation: float  # the least, of the hard rows
    has_ray: bool

    @classmethod
    def of(cls, problem, penalty):
        arrays, (C, lower, upper) = problem.arrays, rows_of(problem.arrays)
        box = arrays["lb"], arrays["ub"]
        violation = least_l1(np.zeros(N), C, lower, upper, 1.0 * np.isinf(penalty), box)

        def cone(limits):
            return np.where(np.isfinite(limits), 0, limits)

        flat = np.zeros(len(problem.root))
        rows = np.vstack([C, problem.root]), np.r_[cone(lower), flat], np.r_[cone(upper), flat]
        penalty = np.r_[penalty, flat + np.inf]
        slope = least_l1(arrays["q"], *rows, penalty, [cone(side).clip(-1, 1) for side in box])
        return cls(violation, slope < -1e-9)

    @property
    def statuses(self):
        if self.violation > 1e-9:
            return [uq.Status.INFEASIBLE]
        return [uq.Status.UNBOUNDED] if self.has_ray else [uq.Status.SOLVED, uq.Status.RELAXED]


@functools.cache
def truths():
    return [Truth.of(problem, np.full(M + P, np.inf)) for problem in PROBLEMS]


def expected_statuses():
    return np.array([truth.statuses[0] for truth in truths()])


@pytest.mark.parametrize("solver", ["default", "interior-point"])
def test_every_status_is_right_and_proved(solver):
    batch = batch_of(BATCH)
    solutions = uq.solve_batch(batch, solver)
    assert_array_equal(solutions.status, expected_statuses())
    assert np.unique(solutions.status, return_counts=True)[1].min() >= 10
    assert_allclose(solutions.violation, [t.violation for t in truths()], rtol=1e-7, atol=1e-5)
    for index, qp in enumerate(batch):
        assert_claim_holds(Arrays.of(qp), member(solutions, index))


def test_an_infeasible_problem_gets_the_least_cost_among_its_least_violations():
    solutions = uq.solve_batch(batch_of(BATCH))
    chosen = [i for i, t in enumerate(truths()) if t.violation > 1e-9 and not t.has_ray]
    assert len(chosen) > 20
    for index in chosen:
        arrays, least = BATCH[index], truths()[index].violation
        (C, lower, upper), one = rows_of(arrays), np.eye(M + P)
        # Slack variables take up the violation, and a last row limits their sum.
        budgeted = uq.QP(
            scipy.linalg.block_diag(arrays["P"], 0 * one, 0 * one),
            np.r_[arrays["q"], np.zeros(2 * (M + P))],
            G=np.block([[C, one, -one], [np.zeros(N), np.ones(2 * (M + P))]]),
            h=np.r_[upper, least + 1e-8],
            h_lower=np.r_[lower, -np.inf],
            lb=np.r_[arrays["lb"], np.zeros(2 * (M + P))],
            ub=np.r_[arrays["ub"], np.full(2 * (M + P), np.inf)],
        )
        expected = PROBLEMS[index].cost(oracle(budgeted)[:N])
        assert_allclose(solutions.objective[index], expected, rtol=1e-4, atol=1e-4)


def test_violation_counts_in_the_callers_units():
    # x <= 0 and x >= 1: the row that is written with the larger coefficient is the one to keep.
    batch = uq.QP([[1]], [0], G=[[[1e4], [-1]], [[1e-4], [-1]]], h=[0, -1])
    solutions = uq.solve_batch(batch)
    assert_array_equal(solutions.status, uq.Status.INFEASIBLE)
    assert_allclose(solutions.x[:, 0], [0, 1], atol=1e-9)
    assert_allclose(solutions.violation, [1, 1e-4])


@pytest.mark.parametrize("unit", ["cost", "rows", "variables"])
def test_the_status_does_not_depend_on_units(unit):
    rng, size = np.random.default_rng(1), {"cost": None, "rows": M + P, "variables": N}[unit]
    arrays = [in_other_units(a, **{unit: 10 ** rng.uniform(-3, 3, size)}) for a in BATCH]
    assert_array_equal(uq.solve_batch(batch_of(arrays)).status, expected_statuses())


def test_soft_and_hard_rows_together():
    rng = np.random.default_rng(2)
    is_hard = rng.random((COUNT, M + P)) < rng.choice([0, 0.5, 0.9], (COUNT, 1))
    penalties = np.where(is_hard, np.inf, 10 ** rng.uniform(-1, 2, (COUNT, M + P)))
    batch = batch_of(BATCH)
    solutions = jax.device_get(uq.solve_batch(batch, penalty=penalties))
    assert set(solutions.status) == {1, 2, 3, 4}
    for index, (problem, penalty) in enumerate(zip(PROBLEMS, penalties, strict=True)):
        truth, solution = Truth.of(problem, penalty), member(solutions, index)
        assert solution.status in truth.statuses
        is_soft, outside = penalty < np.inf, violations(problem.arrays, solution.x)
        assert_allclose(outside[~is_soft].sum(), truth.violation, rtol=1e-7, atol=1e-5)
        assert not np.r_[solution.certificate.z, solution.certificate.y][is_soft].any()
        if len(truth.statuses) == 2:
            assert (solution.status == uq.Status.RELAXED) == (outside.max() > 1e-6)
            ours, theirs = (
                problem.cost(x) + penalty[is_soft] @ violations(problem.arrays, x)[is_soft]
                for x in (solution.x, oracle(batch[index], penalty))
            )
            assert_allclose(ours, theirs, rtol=1e-6, atol=1e-4)


def test_too_small_a_penalty_is_unbounded_and_no_penalty_is_exact():
    def status(penalty):
        return uq.solve(uq.QP([[0]], [-1e5], G=[[1]], h=[1]), penalty=penalty).status

    assert [status(mu) for mu in (9e4, 1.1e5, np.inf)] == [4, 1, 1]


def test_jit_and_vmap_give_the_same_statuses():
    solutions = jax.jit(jax.vmap(uq.solve))(batch_of(BATCH))
    assert_array_equal(solutions.status, expected_statuses())
    assert_allclose(solutions.violation, [t.violation for t in truths()], rtol=1e-7, atol=1e-5)


@pytest.mark.parametrize(
    ("solver", "dtype", "share"),
    [("flexqp", "f8", 0.8), ("interior-point", "f4", 0.95)],
    ids=["flexqp alone", "float32"],
)
@pytest.mark.slow
def test_weaker_solvers_determine_most_statuses_and_none_wrongly(solver, dtype, share):
    solutions = uq.solve_batch(batch_of(BATCH, dtype), solver, fallback=False)
    has_claim = np.asarray(solutions.status) < uq.Status.MAX_ITER
    assert_array_equal(solutions.status[has_claim], expected_statuses()[has_claim])
    assert has_claim.mean() >= share
    assert set(np.asarray(solutions.status)[has_claim]) == {1, 3, 4}
    assert not solutions.used_fallback.any()


@pytest.mark.parametrize("backend", ["sparse", "dense"])
@pytest.mark.slow
def test_the_pure_jax_back_ends_determine_every_status(backend):
    solver = uq.Solver(uq.methods.InteriorPoint(), uq.policies.Mehrotra(), backend=backend)
    assert_array_equal(uq.solve_batch(batch_of(BATCH), solver).status, expected_statuses())


def test_no_claim_is_made_until_the_point_is_found_too():
    qp = mixed(0, infeasible=True)
    needed = int(uq.solve(qp).iterations)
    for max_iter in (1, needed // 2, needed - 1):
        solution = uq.solve(qp, max_iter=max_iter)
        assert (solution.status, solution.iterations) == (uq.Status.MAX_ITER, max_iter)
        assert_claim_holds(Arrays.of(qp), solution)
    assert uq.solve(qp, max_iter=needed).status == uq.Status.INFEASIBLE


def test_a_certificate_names_only_the_rows_that_conflict():
    rng = np.random.default_rng(0)
    G = rng.normal(size=(COUNT, M, N))
    G[:, 1] = -G[:, 0]
    h = np.tile(np.r_[0, -1, np.full(M - 2, 10)], (COUNT, 1))
    found = uq.solve_batch(batch_of(BATCH).replace(G=G, h=h, h_lower=-np.inf, A=0 * G[:, :P], b=0))
    assert_array_equal(found.status, uq.Status.INFEASIBLE)
    assert np.mean(np.count_nonzero(found.certificate.z, axis=1) == 2) > 0.9
