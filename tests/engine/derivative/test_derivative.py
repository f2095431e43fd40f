"""The derivative of `solve` against central differences of an independent solver."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.differences import central_difference, random_direction
from tests.derivatives import along, assert_close, assert_matches, stacked, total
from tests.helpers import member, mixed_batch


def directions_of(batch):
    return stacked(random_direction(qp, seed) for seed, qp in enumerate(batch))


def assert_all_match(batch, directions, moved, rtol=1e-5):
    for i, qp in enumerate(batch):
        assert_matches(member(moved, i), central_difference(qp, member(directions, i)), rtol)


@pytest.mark.parametrize("name", uq.families.__all__)
def test_each_family(name):
    bounds = ("rows", "box")[uq.families.__all__.index(name) % 2]
    batch = getattr(uq.families, name)(3, seed=11, bounds=bounds)
    directions = directions_of(batch)
    moved = along(batch, directions, solver=f"fast/{name}")
    assert_array_equal(moved.solution.reliable_gradient, True)
    assert_all_match(batch, directions, moved)
    assert_allclose(moved.reverse, jax.vmap(total)(moved.forward), rtol=1e-7)


def on_backend(backend):
    solver = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast(), backend=backend)
    return pytest.param(solver, marks=pytest.mark.slow)  # these take longest of all to compile


@pytest.mark.parametrize(
    "solver",
    ["default", "flexqp", "interior-point", on_backend("sparse"), on_backend("dense")],
    ids=lambda solver: getattr(solver, "backend", solver),
)
def test_every_solver_and_back_end_gives_the_same(solver):
    batch = mixed_batch(8)
    directions = directions_of(batch)
    moved = along(batch, directions, solver=solver)
    assert_array_equal(moved.solution.reliable_gradient, True)
    assert_all_match(batch, directions, moved)


def test_the_fallback_gives_the_same():
    batch = mixed_batch(8)
    directions = directions_of(batch)
    hasty = uq.Solver(uq.methods.FlexQP(), uq.policies.ActiveSetRule(), budget=1)
    moved = along(batch, directions, solver=hasty)
    assert_array_equal(moved.solution.used_fallback, True)
    assert_all_match(batch, directions, moved)


@pytest.mark.parametrize("cost", [1e-6, 1e5])
def test_the_units_of_the_cost_do_not_matter(cost):
    def rescaled(batch):
        return jax.tree.map_with_path(
            lambda path, array: array * (cost if path[0].name in ("P", "q") else 1), batch
        )

    batch = mixed_batch(8)
    directions = directions_of(batch)
    moved = along(rescaled(batch), rescaled(directions), solver="default")
    for i, qp in enumerate(batch):
        assert_close(moved.forward.x[i], central_difference(qp, member(directions, i)).x)


def test_a_relaxed_problem_has_the_derivative_of_the_l1_problem():
    batch, rng = mixed_batch(8, infeasible=True), np.random.default_rng(0)
    directions, penalty = directions_of(batch), rng.uniform(0.5, 4, (8, 9))
    penalty[:, 3], d_penalty = np.inf, rng.normal(size=(8, 9))
    moved = along(batch, directions, penalty, d_penalty)
    assert_array_equal(moved.solution.status, uq.Status.RELAXED)
    reliable = np.flatnonzero(moved.solution.reliable_gradient)
    assert len(reliable) >= 6
    for i in reliable:
        weights = {"penalty": penalty[i], "d_penalty": d_penalty[i]}
        assert_matches(
            member(moved, i), central_difference(batch[i], member(directions, i), **weights)
        )


def test_float32():
    batch = mixed_batch(8)
    directions = directions_of(batch)
    moved = along(*jax.tree.map(lambda a: np.asarray(a, np.float32), (batch, directions)))
    assert moved.forward.x.dtype == np.float32
    assert_all_match(batch, directions, moved, rtol=2e-3)
