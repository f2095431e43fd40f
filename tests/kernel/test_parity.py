"""The fused kernel against the JAX code, which defines each part of a solve.

The two round differently, and on a problem without a solution the iterates diverge and magnify
that. So each part is compared where its result is well determined.
"""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.known_statuses import are_wrong, known_problems
from tests.helpers import in_jax, mixed_batch
from tests.kernel.emulation import emulated
from tests.planted import M, N, P, awkward, batch_of, beside_a_free_variable, in_other_units
from unrolled_qp.engine.core import execution
from unrolled_qp.engine.core.plan import plan_for, task_for

FIELDS = ("x", "y", "z", "z_box", "objective", "violation")
COUNT = 64  # problems in each batch of the planted shape, so that they share one program

precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])


@functools.partial(jax.jit, static_argnames="is_batched")
def run(tasks, plan, is_batched=True):
    one = functools.partial(execution.solution_and_scaling, plan=plan)
    return jax.vmap(one)(tasks) if is_batched else jax.lax.map(one, tasks)


def pairs(name, batch, *, penalty=None, warm_start=None, has_fallback=True, **changes):
    """JAX's result beside that of each kernel: the batched, the single and the GPU's."""
    tasks = task_for(batch, penalty, warm_start, None)

    def plan_of(solver):
        plan = plan_for(tasks, solver, None, None, None, True, 0)
        plan = plan._replace(tries_active_set=np.False_)  # which has no twin
        return plan._replace(**{k: np.array(v, getattr(plan, k).dtype) for k, v in changes.items()})

    in_kernel, definition = plan_of(uq.load_solver(name)), plan_of(in_jax(name))
    expected = run(tasks, definition if has_fallback else definition._replace(fallback=None))
    found = [run(tasks, in_kernel, is_batched) for is_batched in (True, False)]
    with emulated():
        found.append(run(tasks, in_kernel))
    return [(actual, expected) for actual in found]


def solutions(*arguments, **options):
    return [(actual[0], expected[0]) for actual, expected in pairs(*arguments, **options)]


def are_close(actual, expected, tolerance):
    """For each problem."""
    return np.abs(actual - expected).max(axis=1) <= tolerance * (1 + np.abs(expected).max(axis=1))


def assert_same_steps(name, batch, most_steps, rtol, **options):
    for steps in range(most_steps + 1):
        has_fallback = name == "interior-point"  # the others stop before they would need theirs
        found = solutions(name, batch, max_iter=steps, has_fallback=has_fallback, **options)
        for actual, expected in found:
            assert_array_equal(actual.iterations, expected.iterations)
            assert_array_equal(actual.status, expected.status)
            for field in FIELDS:
                wanted = getattr(expected, field)
                scale = np.abs(wanted).max(initial=1)
                assert_allclose(getattr(actual, field), wanted, rtol=0, atol=rtol * scale)


def generic(seed, kind="solvable", curvature=1.0):
    """Dense and without ties, so that each stage of the fallback has one answer."""
    rng = np.random.default_rng(seed)
    root, G, A = (rng.normal(size=(rows, N)) for rows in (N + 2, M, P))
    x, q, free = rng.normal(size=N), rng.normal(size=N), np.full(N, np.inf)
    h, width, box = G @ x + rng.uniform(0.1, 1, M), np.inf, free
    if kind == "infeasible":
        h, width, box = h - rng.uniform(1, 3, M), 1, 3
    if kind == "contradictory":  # the first row contradicts a sum of three others
        weights = rng.uniform(0.5, 1, 3)
        G[0], h[0] = -weights @ G[1:4], -weights @ h[1:4] - 1
    if kind == "unbounded":
        ray = rng.normal(size=N)
        across = np.eye(N) - np.outer(ray, ray) / (ray @ ray)
        root, A, q, G = root @ across, A @ across, q @ across - ray, -np.sign(G @ ray)[:, None] * G
        h = G @ x + 1
    rows = {"G": G, "h": h, "h_lower": h - width, "A": A, "b": A @ x}
    return {"P": curvature * root.T @ root, "q": q, **rows, "lb": x - box, "ub": x + box}


def generic_batch(dtype, **options):
    return batch_of([generic(seed, **options) for seed in range(COUNT)], dtype)


@pytest.mark.parametrize("penalty", [None, 2.0])
def test_each_step_of_flexqp(penalty):
    # The policy runs in float32, and its exponential rounds differently.
    assert_same_steps("default", mixed_batch(11), 6, 1e-4, penalty=penalty)


@pytest.mark.parametrize("penalty", [None, 2.0])
def test_each_interior_point_step(penalty):
    # Later systems are so ill-conditioned that two back ends in JAX differ by 1e-6 too.
    assert_same_steps("interior-point", mixed_batch(11), 4, 1e-8, penalty=penalty)


def test_each_step_from_a_warm_start():
    batch = mixed_batch(11)
    starts = uq.solve_batch(batch.replace(q=batch.q + 0.5))
    # Every other start has no multipliers, so that one group holds both kinds.
    starts = jax.tree.map(
        lambda a: (a.T * (np.arange(11) % 2).reshape([1] * (a.ndim - 1) + [11])).T, starts
    )
    assert_same_steps("default", batch, 4, 1e-4, warm_start=starts)


@pytest.mark.parametrize("penalty", [None, 2.0])
@pytest.mark.parametrize("has_multipliers", [True, False])
def test_whole_solves_from_a_warm_start_take_the_same_steps(penalty, has_multipliers):
    batch = mixed_batch(11)
    starts = uq.solve_batch(batch.replace(q=batch.q * np.logspace(0.01, 1, 11)[:, None] + 0.5))
    options = {"penalty": penalty, "warm_start": starts if has_multipliers else starts.x}
    for actual, expected in solutions("default", batch, has_fallback=False, **options):
        assert len(set(expected.iterations.tolist())) > 2
        assert np.mean(actual.iterations == expected.iterations) > 0.9
        assert np.mean(are_close(actual.x, expected.x, 1e-6)) > 0.9


@pytest.mark.parametrize("family", ["random_qp_eq", "lasso"])
def test_steps_that_keep_the_constant_block_of_their_factor(family):
    assert_same_steps(f"fast/{family}", getattr(uq.families, family)(5, seed=3), 3, 1e-4)


def test_damped_steps_among_many_inequalities():
    assert_same_steps("default", uq.families.large.banded(2, size=1000, bounds="box"), 6, 1e-3)


@pytest.mark.parametrize("name", ["default", "interior-point"])
def test_each_step_in_float32(name):
    for steps in range(5):
        for actual, expected in solutions(name, generic_batch(np.float32), max_iter=steps):
            assert np.mean(are_close(actual.x, expected.x, 1e-2)) >= 0.9


@precisions
def test_the_scaling_is_the_same_to_the_bit(dtype):
    rng = np.random.default_rng(0)
    problems = []
    for seed, size in enumerate(np.logspace(-9, 5, COUNT)):
        cost, rows, variables = (10.0 ** rng.uniform(-2, 2, k) for k in (None, M + P, N))
        problems.append(in_other_units(generic(seed), cost**2, rows, variables / size))
    batch = generic_batch(dtype)
    sizes = np.logspace(-12, 6, COUNT)[:, None]  # of the solutions
    moved = batch.replace(q=batch.q * sizes, h=batch.h * sizes, b=batch.b * sizes)
    # The sparse ones among these have parts that P does not reach.
    sparse = [problem.arrays for problem in known_problems(COUNT, (N, M, P), decades=4)]
    linear = [
        beside_a_free_variable(problem.arrays, 1e12)
        for problem in known_problems(COUNT, (N - 1, M, P), decades=4)
    ]
    for each in (*(batch_of(some, dtype) for some in (problems, sparse, linear)), moved):
        for (_, actual), (_, expected) in pairs("interior-point", each, max_iter=0):
            jax.tree.map(assert_array_equal, actual, expected)


@precisions
def test_the_termination_test_passes_the_same_points(dtype):
    batch, errors = generic_batch(dtype), np.logspace(-15, -2, COUNT, dtype=dtype)[:, None]
    # The second batch has the optimum x = 0, and so an objective of zero.
    for each in (batch, batch.replace(q=0, h=1, b=0)):
        optimum = uq.solve_batch(each, "interior-point")
        start = jax.tree.map(np.array, optimum)
        start.z[:] += errors
        for actual, expected in solutions(
            "default", each, warm_start=start, max_iter=0, has_fallback=False
        ):
            assert set(expected.status.tolist()) == {uq.Status.SOLVED, uq.Status.MAX_ITER}
            assert_array_equal(actual.status, expected.status)


@precisions
@pytest.mark.parametrize("curvature", [1, 1e-4])
def test_polishing_ends_at_the_same_point(dtype, curvature):
    # So loose a tolerance leaves the polishing a wrong active set, and several steps to take.
    batch = generic_batch(dtype, curvature=curvature)
    for actual, expected in solutions("interior-point", batch, eps_abs=3):
        tolerance = 1e-9 if dtype == np.float64 else 1e-4
        assert np.mean(are_close(actual.x, expected.x, tolerance)) >= 0.9


def test_polishing_finishes_a_solve_that_lingers_close_to_the_solution():
    # FlexQP alone takes over a hundred steps here, as it creeps along the flattest direction.
    rng, problems, optima = np.random.default_rng(0), [], []
    for seed in range(COUNT):
        axes, x = np.linalg.qr(rng.normal(size=(N, N)))[0], rng.normal(size=N)
        arrays, cost = generic(seed), axes * np.logspace(0, -7, N) @ axes.T
        loose = {"h": arrays["G"] @ x + 10, "A": np.zeros((P, N)), "b": np.zeros(P)}
        problems.append(arrays | loose | {"P": cost, "q": -cost @ x})
        optima.append(-x @ cost @ x / 2)
    for actual, expected in solutions("default", batch_of(problems)):
        assert np.mean(actual.iterations == expected.iterations) >= 0.9
        for found in (actual, expected):
            assert_array_equal(found.status, uq.Status.SOLVED)
            assert found.used_fallback.mean() < 0.05
            assert found.iterations.mean() < 10
            assert_allclose(found.objective, optima, rtol=0, atol=1e-8)


@precisions
@pytest.mark.parametrize("patience", [2, 3])
def test_the_stages_of_an_infeasible_problem_take_the_same_steps(dtype, patience):
    # Little patience ends the first stage before its iterates diverge.
    batch = generic_batch(dtype, kind="infeasible")
    for actual, expected in solutions("interior-point", batch, fallback_patience=patience):
        assert_array_equal([actual.status, expected.status], uq.Status.INFEASIBLE)
        assert np.mean(actual.iterations == expected.iterations) >= 0.9
        tolerance = 1e4 * np.finfo(dtype).eps
        assert np.mean(are_close(actual.x, expected.x, tolerance)) >= 0.9
        assert np.mean(are_close(actual.certificate.z, expected.certificate.z, tolerance)) >= 0.9


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_a_farkas_certificate_gets_the_same_corrections(dtype, tolerance):
    # Without bounds on x, the rows' multipliers alone must cancel in every column.
    batch = generic_batch(dtype, kind="contradictory")
    for actual, expected in solutions("interior-point", batch, fallback_patience=2):
        assert np.mean(expected.status == uq.Status.INFEASIBLE) >= 0.9
        assert np.mean(are_close(actual.certificate.z, expected.certificate.z, tolerance)) >= 0.75


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-2)])
def test_the_stages_of_an_unbounded_problem_find_the_same_ray(dtype, tolerance):
    batch = generic_batch(dtype, kind="unbounded")
    for actual, expected in solutions("interior-point", batch, fallback_patience=1):
        assert (
            np.mean((actual.status == expected.status) & (actual.status == uq.Status.UNBOUNDED))
            >= 0.9
        )
        rays = [s.certificate.ray for s in (actual, expected)]
        rays = [ray / np.abs(ray).max(axis=1, keepdims=True, initial=1) for ray in rays]
        assert np.mean(are_close(*rays, tolerance)) >= 0.9


@pytest.mark.parametrize("first", range(0, 4 * COUNT, COUNT))
@precisions
def test_whole_solves_end_alike(dtype, first):
    for actual, expected in solutions("default", awkward(dtype)[first : first + COUNT]):
        assert {uq.Status.SOLVED, uq.Status.INFEASIBLE} <= set(expected.status.tolist())
        if dtype == np.float32:  # in which a few hard problems are decided by rounding
            assert np.mean(actual.status == expected.status) >= 0.95
            continue
        assert_array_equal(actual.status, expected.status)
        assert_array_equal(actual.used_fallback, expected.used_fallback)
        assert_array_equal(actual.reliable_gradient, expected.reliable_gradient)
        assert_allclose(actual.violation, expected.violation, rtol=1e-4, atol=1e-5)
        is_solved = expected.status == uq.Status.SOLVED
        assert np.mean((actual.iterations == expected.iterations)[is_solved]) >= 0.95
        assert_allclose(actual.objective[is_solved], expected.objective[is_solved], atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_both_find_the_known_statuses(seed):
    problems = known_problems(COUNT, (N, M, P), seed)
    for actual, expected in solutions("default", batch_of([each.arrays for each in problems])):
        assert_array_equal([actual.status, expected.status], [[p.status for p in problems]] * 2)
        assert not are_wrong(problems, expected).any()


def test_both_resolve_a_gap_below_the_last_digit_of_its_terms():
    batch = generic_batch(np.float64)
    large = batch.replace(q=3e4 * batch.q, h=3e4 * batch.h, b=3e4 * batch.b)
    for pair in solutions("interior-point", large, eps_rel=0):
        for found in pair:  # which points pass depends on their last digits
            is_huge = np.abs(found.objective) > 5e9
            assert is_huge.sum() > 20
            assert np.mean(found.status[is_huge] == uq.Status.SOLVED) > 0.2
