import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.nonlinear import ipopt
from benchmarks.nonlinear.qp_peers import OPTIONS, Peer
from benchmarks.nonlinear.shield_mppi import shielding
from tests.helpers import member, oracle
from unrolled_qp.nonlinear.tasks import navigation, quadrotor, vehicle


@pytest.mark.slow
@pytest.mark.parametrize("name", ["vehicle", "quadrotor"])
def test_the_shipped_solver_finds_trajectories_that_work(name):
    task = getattr(uq.tasks, name)
    batch, options = task.draw(24, seed=3), {"eps_abs": 1e-4, "max_iter": 60}
    found = jax.lax.map(lambda one: task.solve(one, solver=f"fast/{name}", **options), batch)
    succeeds = jax.jit(jax.vmap(task.succeeds))
    assert succeeds(batch, found.inputs).mean() >= 0.75
    assert not succeeds(batch, 0.5 * found.inputs).any()
    assert np.median(found.qp_iterations / found.iterations) < 12

    # IPOPT has its own copy of the model. From a solution, it can only stray to another.
    peer = ipopt.Ipopt(task, 1e-8, mu_init=1e-5, bound_push=1e-6)
    indices = np.flatnonzero(found.status == uq.Status.SOLVED)[:8]
    costs = [peer.solve(member(batch, i), (found.states[i], found.inputs[i]))[3] for i in indices]
    assert np.isclose(costs, found.objective[indices], rtol=1e-6).sum() >= 6


def test_generators_are_seeded_and_leave_start_and_goal_free():
    for task in (vehicle, navigation):
        courses = jax.tree.map(np.asarray, task.draw(300, seed=1))
        for end in (courses.start, courses.goal):
            assert (
                np.linalg.norm(courses.centres - end[:, None, :2], axis=2) > courses.radii
            ).all()
    assert_array_equal(quadrotor.draw(5, seed=1).goal[:3], quadrotor.draw(3, seed=1).goal)
    assert not np.isin(quadrotor.draw(3, seed=1).goal, quadrotor.draw(3, seed=2).goal).any()


def test_a_path_through_an_obstacle_is_no_success():
    inputs = np.tile([2 / (vehicle.HORIZON * vehicle.INTERVAL), 0], (vehicle.HORIZON, 1))
    course = vehicle.Course(np.zeros(3), np.array([2.0, 0, 0]), np.array([[1, 0.3]]), np.ones(1))
    assert vehicle.succeeds(course._replace(radii=np.array([0.29])), inputs)
    assert not vehicle.succeeds(course._replace(radii=np.array([0.31])), inputs)


@pytest.mark.parametrize(("kind", "settings"), [options[0] for options in OPTIONS.values()])
def test_the_peers_solve_elastic_subproblems(kind, settings):
    def arguments(limit):
        return (
            (lambda x: (x - 3) @ (x - 3)),
            [0.0, 0],
            (lambda x: x @ x - limit),
            (lambda x: x[0] - 1),
        )

    met = uq.sqp(*arguments(-1), lb=-1, penalty=[2, np.inf], record=True, max_iter=3).subproblems()
    peer = Peer(kind, met.problems[0], **settings)
    for index, row_price in enumerate((100, 0.5, 2)):
        qp, penalty = met.problems[min(index, len(met) - 1)], np.array([row_price, 50.0])
        given = {"warm_start": member(met.warm_start, 0), "eps_abs": 1e-8, "eps_rel": 0}
        assert_allclose(peer(qp, penalty=penalty, **given).x, oracle(qp, penalty), atol=1e-5)
    assert peer.seconds > 0


@pytest.mark.slow
def test_the_filter_drives_safely_and_its_certificate_holds():
    solver = uq.load_solver("fast/safety_filter")
    scenarios = navigation.draw(80, seed=3), jax.random.split(jax.random.key(3), 80)
    drives = jax.lax.map(lambda one: navigation.drive(*one, solver=solver, record=True), scenarios)
    assert np.sum(drives.arrived & (drives.collisions == 0)) >= 78

    certificate, met = solver.certificate, drives.results.search.subproblems().one_per_run()
    assert certificate.divergence is not None
    assert "warm start like the sample's and with penalties" in certificate.assumptions[-1]
    assert certificate.failure_bound < 0.2 < len(met) / 100
    given = {name: getattr(certificate, name) for name in ("max_iter", "eps_abs", "depth")}
    fresh = uq.certify(
        solver, met.problems, penalty=met.penalty, warm_start=met.warm_start, **given
    )
    assert fresh.sample_loss < certificate.loss_bound + 0.1  # which allows for so small a sample
    assert fresh.sample_failures < certificate.failure_bound + 0.1


def test_the_shield_repairs_unsafe_inputs_alone():
    course = vehicle.Course(np.zeros(3), np.zeros(3), np.array([[1, 0.05]]), np.array([0.5]))
    barrier = navigation.Barrier(rate=0.5, margin=0)
    repair = jax.jit(
        lambda wanted, k: shielding(course, barrier, 5, k, 1e-6)(course.start, wanted, 0, 0)[0]
    )
    assert_array_equal(repair(np.ones((5, 2)), 0.0), 1)
    after = navigation.move(course.start, repair(np.tile([9.0, 0], (5, 1)), 0.0))
    least = 0.5 * barrier.values(course.start, course)
    assert barrier.values(after, course) >= least - 1e-6

    # One leap is cut to at least two standard deviations short of the constraint.
    after = navigation.move(course.start, repair(np.vstack([[9.0, 0], np.zeros((4, 2))]), 2.0))
    slope = 2 * np.linalg.norm(after[:2] - course.centres[0])
    assert barrier.values(after, course) - 2 * 0.05 * slope >= least - 1e-6
