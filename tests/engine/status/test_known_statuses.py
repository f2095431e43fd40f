"""Problems whose status is exact, in other units and from any start."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays, proves_infeasible, proves_unbounded
from benchmarks.known_statuses import (
    are_wrong,
    batch_of,
    far_starts,
    in_other_units,
    known,
    known_problems,
)
from tests.helpers import member
from tests.planted import M, N, P, beside_a_free_variable

COUNT = 600
SHAPES = (4, 3, 1), (N, M, P), (30, 30, 8)


@functools.cache
def problems_of(shape):
    problems = known_problems(COUNT, shape, seed=0)
    return problems, batch_of([problem.arrays for problem in problems])


@pytest.mark.parametrize("start", ["cold", "far"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_no_claim_is_wrong_and_hardly_any_is_missing(shape, start):
    problems, batch = problems_of(shape)
    found = uq.solve_batch(batch, warm_start=far_starts(batch) if start == "far" else None)
    assert not are_wrong(problems, found).any()
    assert np.mean(found.status >= uq.Status.MAX_ITER) <= 0.002


@pytest.mark.parametrize("solver", ["default", "interior-point"])
def test_each_certificate_holds_in_the_callers_units(solver):
    problems, batch = problems_of((N, M, P))
    found = jax.device_get(uq.solve_batch(batch, solver))
    assert not are_wrong(problems, found).any()
    for index, qp in enumerate(batch[:150]):
        arrays, solution = Arrays.of(qp), member(found, index)
        if solution.status == uq.Status.INFEASIBLE:
            assert proves_infeasible(arrays, solution.certificate)
        if solution.status == uq.Status.UNBOUNDED:
            assert proves_unbounded(arrays, solution.certificate.ray)


def test_a_ray_that_leaves_no_row_is_found_whatever_the_penalties():
    problems, batch = problems_of((N, M, P))
    penalty = 10 ** np.random.default_rng(0).uniform(-3, 8, (COUNT, M + P))
    has_ray = [problem.status == uq.Status.UNBOUNDED for problem in problems]
    statuses = np.asarray(uq.solve_batch(batch, penalty=penalty).status)
    assert np.mean(statuses[has_ray] == uq.Status.UNBOUNDED) >= 0.99
    assert not np.isin(statuses[has_ray], [uq.Status.SOLVED, uq.Status.RELAXED]).any()


def test_a_result_does_not_depend_on_the_rest_of_the_batch():
    # The problems that need the fallback are put off, and then meet other neighbours.
    _, batch = problems_of((N, M, P))
    order = np.random.default_rng(0).permutation(COUNT)
    mostly_solvable = np.where(np.arange(COUNT) % 8 == 0, order, order - order % 3)
    expected = member(uq.solve_batch(batch), mostly_solvable)
    jax.tree.map(assert_array_equal, uq.solve_batch(batch[mostly_solvable]), expected)


@pytest.mark.parametrize("status", [uq.Status.INFEASIBLE, uq.Status.UNBOUNDED])
def test_a_variable_that_is_linked_to_no_other_may_have_any_unit(status):
    rng, problems = np.random.default_rng(0), []
    for seed in range(COUNT):
        arrays = {k: v.copy() for k, v in known(seed, uq.Status.SOLVED, N, M, P).arrays.items()}
        for name in "PGA":
            arrays[name][:, 0] = 0
        arrays["P"][0], arrays["G"][:2], arrays["A"][:], arrays["b"][:] = 0, np.eye(N)[0], 0, 0
        arrays["h_lower"][:], arrays["h"][:] = -np.inf, 100
        arrays["lb"][:], arrays["ub"][:] = np.r_[-np.inf, [-3] * 8], np.r_[np.inf, [3] * 8]
        arrays["q"][0] = rng.choice([1, 2**-8])
        if status == uq.Status.INFEASIBLE:
            arrays["h"][0], arrays["h_lower"][1] = 1, 1.5
        unit = np.r_[10 ** rng.uniform(-9, 9), np.ones(N - 1)]
        problems.append(in_other_units(arrays, 1, 10 ** rng.uniform(-6, 6, M + P), unit))
    assert_array_equal(uq.solve_batch(batch_of(problems)).status, status)


@pytest.mark.parametrize("curvature", [1e-8, 1, 1e12])
def test_an_unrelated_variable_changes_no_status(curvature):
    problems = known_problems(COUNT, (N - 1, M, P), seed=0)
    batch = batch_of([beside_a_free_variable(each.arrays, curvature) for each in problems])
    assert not are_wrong(problems, uq.solve_batch(batch)).any()


def test_float32_misses_only_rays_that_are_shallow_beside_its_tolerance():
    def share_solved(slope):
        problems = [known(seed, uq.Status.UNBOUNDED, N, M, P, slope) for seed in range(COUNT)]
        found = uq.solve_batch(batch_of([problem.arrays for problem in problems], np.float32))
        return np.mean(found.status == uq.Status.SOLVED)

    # Here the entries of q reach about 1000, and those of the ray sum to about 15.
    assert share_solved(slope=2**-2) == 0
    assert 0 < share_solved(slope=2**-8) < 0.4
