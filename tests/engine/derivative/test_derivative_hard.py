"""Derivatives where the textbook's system is singular, at kinks, and beside failed problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from benchmarks.differences import central_difference, exact_solution
from tests.derivatives import along, assert_close, stacked, total
from tests.helpers import in_jax, member, mixed_arrays
from tests.planted import N, batch_of, planted

PLANTED = [planted(seed) for seed in range(512)]


def together(problem, seed):
    """A direction that keeps dependent rows dependent, and a singular P singular."""
    rng, a = np.random.default_rng([seed, 2]), problem.arrays
    scales, shift, dq = rng.normal(size=(3, N))
    bounds = {k: shift - scales * np.nan_to_num(a[k], posinf=0, neginf=0) for k in ("lb", "ub")}
    rows = {"h": a["G"] @ shift, "h_lower": a["G"] @ shift, "b": a["A"] @ shift}
    matrices = {"P": a["P"] * np.add.outer(scales, scales), "G": a["G"] * scales}
    change = bounds | rows | matrices | {"A": a["A"] * scales, "q": dq, "offset": np.ones(())}
    return jax.tree.map_with_path(lambda path, _: change[path[0].name], uq.QP(**a))


@pytest.fixture(scope="module")
def moved_planted():
    directions = stacked(together(problem, seed) for seed, problem in enumerate(PLANTED))
    batch = batch_of([problem.arrays for problem in PLANTED])
    return batch, directions, jax.device_get(along(batch, directions))


def slope_of_x(qp, direction, step):
    """None unless the differences ahead and behind agree."""
    moved = (jax.tree.map(lambda a, da, t=t: a + t * da, qp, direction) for t in (-step, 0, step))
    try:
        behind, here, ahead = (exact_solution(Arrays.of(problem)).x for problem in moved)
    except RuntimeError:  # the step has left a degenerate vertex infeasible
        return None
    slope = (ahead - behind) / (2 * step)
    is_smooth = np.linalg.norm((ahead - here) / step - slope) < 1e-3 * np.linalg.norm(slope)
    return slope if is_smooth else None


def test_awkward_problems_have_finite_derivatives_that_agree_in_both_modes(moved_planted):
    *_, moved = moved_planted
    assert all(np.isfinite(part).all() for part in (*moved.forward, moved.reverse))
    sizes = np.linalg.norm(np.column_stack(moved.forward), axis=1)
    assert (abs(moved.reverse - jax.vmap(total)(moved.forward)) <= 1e-5 * sizes).all()


def test_x_has_the_right_derivative_wherever_it_has_one(moved_planted):
    batch, directions, moved = moved_planted
    is_reliable, checked = moved.solution.reliable_gradient, []
    for i in np.flatnonzero([problem.is_unique for problem in PLANTED] | is_reliable):
        step = 1e-4 / (10 + np.linalg.norm(moved.forward.x[i]))  # short where x moves fast
        expected = slope_of_x(batch[i], member(directions, i), step)
        assert expected is not None or not is_reliable[i]
        if expected is not None:
            assert_close(moved.forward.x[i], expected)
            checked.append(i)
    assert is_reliable[checked].sum() >= 10
    assert (~is_reliable[checked]).sum() >= 10


def projection(q, **bounds):
    return uq.solve(uq.QP(np.eye(2), q, **bounds))


@pytest.mark.parametrize(
    "bounds", [{"lb": 0}, {"G": -np.eye(2), "h": np.zeros(2)}], ids=["bound", "row"]
)
def test_a_kink_is_flagged_and_its_constraint_counts_as_active(bounds):
    def x_and_flag(q):
        solution = projection(q, **bounds)
        return solution.x, solution.reliable_gradient

    near_kink = np.array([[-1, -1e-4], [-1, 0], [-1, 1e-4]])
    jacobians, flags = jax.jit(jax.vmap(jax.jacrev(x_and_flag, has_aux=True)))(near_kink)
    assert_array_equal(flags, [True, False, True])
    assert_allclose(jacobians, [-np.eye(2), np.diag([-1, 0]), np.diag([-1, 0])], atol=1e-9)


def test_duplicate_rows_share_their_multiplier_s_derivative():
    qp = uq.QP(np.eye(2), [-2.0, 0], G=[[1.0, 1], [1, 1], [0, 1]], h=[1.0, 1, np.inf])
    direction = jax.tree.map(np.zeros_like, qp)
    direction = jax.tree.map_with_path(lambda p, a: a + (p[0].name == "h"), direction)
    moved = member(along(*stacked([(qp, direction)])), 0)
    assert not moved.solution.reliable_gradient
    assert_close(moved.forward.x, central_difference(qp, direction).x)
    assert_allclose(moved.forward.z, [-0.25, -0.25, 0], atol=1e-7)


def flow(cost, dtype=float, tilt=0.0):
    """One unit through a diamond with a chord. Without a `tilt`, the four rows sum to zero."""
    A = np.array([[1, 1, 0, 0, 0], [-1, 0, 1, 0, 1], [0, -1, 0, 1, -1], [0, 0, -1, -1, 0]], dtype)
    A[0, 0] += tilt
    b = np.array([1 + 0.55 * tilt, 0, 0, -1], dtype)
    return uq.QP(np.eye(5, dtype=dtype), cost.astype(dtype), A=A, b=b, lb=0)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("solver", ["default", in_jax("default")], ids=["kernel", "jax"])
def test_a_dependent_equality_leaves_the_gradient_reliable(solver, dtype):
    def x_and_flag(cost):
        solution = uq.solve(flow(cost, dtype), solver)
        return solution.x, solution.reliable_gradient

    cost = np.array([1, 1.2, 1, 1, 3], dtype)
    jacobian, is_reliable = jax.jit(jax.jacrev(x_and_flag, has_aux=True))(cost)
    paths = np.array([1, -1, 1, -1, 0])  # the one way in which the flow can change
    assert is_reliable
    assert_allclose(
        jacobian, -np.outer(paths, paths) / 4, atol=1e-3 if dtype == "float32" else 1e-8
    )


def test_nearly_dependent_equalities_and_dependent_bounds_do_not():
    cost = np.array([1, 1.2, 1, 1, 3])
    shared = uq.solve_batch(uq.stack([flow(cost)] * 16))
    assert shared.reliable_gradient.all()
    nearly = uq.solve_batch(uq.stack(flow(cost, tilt=tilt) for tilt in (1e-6, 1e-9, 1e-12)))
    assert_array_equal(nearly.status, uq.Status.SOLVED)
    assert not nearly.reliable_gradient.any()
    assert not uq.solve(flow(np.array([1, 9.0, 1, 9, 9]))).reliable_gradient  # a node has no flow


@pytest.mark.parametrize("smoothing", [0, 1e-3])
def test_a_failed_problem_has_derivative_zero_and_touches_no_other(smoothing):
    good = [mixed_arrays(seed) for seed in range(8)]
    bad, free = list(good), np.full(8, np.inf)
    bad[1] = mixed_arrays(1, infeasible=True)
    bad[2] = good[2] | {"G": good[2]["G"] * np.nan}
    bad[4] = good[4] | {"P": -good[4]["P"]}
    bad[5] = good[5] | {"P": np.zeros((8, 8)), "G": np.zeros((7, 8)), "lb": -free, "ub": free}
    bad[5] |= {"h": np.ones(7), "h_lower": -np.ones(7)}
    failed, is_counted = [1, 2, 4, 5], np.isin(np.arange(8), [0, 3, 6, 7])

    def loss(shift, batch):
        solutions = uq.solve_batch(batch.replace(q=batch.q + shift[None]), smoothing=smoothing)
        losses = jnp.where(is_counted, solutions.objective, 0) + (solutions.x**2).sum(axis=1)
        return losses.sum(), solutions

    def batch(problems):
        template = uq.QP(**good[0])
        arrays = stacked(problems)
        return jax.tree.map_with_path(lambda path, _: arrays[path[0].name], template)

    gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    (shared, own), solutions = gradient(np.zeros(8), batch(bad))
    (_, expected), _ = gradient(np.zeros(8), batch(good))
    names = [uq.Status(int(status)).name for status in solutions.status[np.array(failed)]]
    assert names == ["INFEASIBLE", "INVALID", "INVALID", "UNBOUNDED"]
    assert_array_equal(solutions.reliable_gradient, is_counted)
    for actual, wanted in zip(*map(jax.tree.leaves, (own, expected)), strict=True):
        assert_array_equal(np.asarray(actual)[failed], 0)
        assert_allclose(actual[is_counted], wanted[is_counted], atol=1e-9)
    assert_allclose(shared, expected.q[is_counted].sum(axis=0), atol=1e-9)
