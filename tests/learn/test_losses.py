import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from tests.helpers import mixed_batch
from unrolled_qp.engine.core.preparation import prepare
from unrolled_qp.engine.core.reporting import point_of
from unrolled_qp.learn.data import dataset
from unrolled_qp.learn.loss_names import LOSSES
from unrolled_qp.learn.path import needs_reference, path_of


def test_each_loss_is_its_formula():
    qp = uq.families.random_qp_eq(1)[0]
    best, solver = uq.solve(qp, eps_abs=1e-9), uq.load_solver("osqp")

    @jax.jit
    def ours(qp):
        path = path_of(solver, dataset.Examples(qp, point_of(best)), depth=45)
        scaling = prepare(qp, None, None, None).problem.scaling
        return {name: loss(path) for name, loss in LOSSES.items()}, scaling, path

    found, units, path = jax.tree.map(np.asarray, ours(qp))
    P, q, G, _, h, A, b, _, _ = Arrays.of(qp)
    x, (z, y, _) = path.x, np.split(path.multipliers, [25, 45], axis=1)
    assert not x[0].any()
    star = np.r_[best.x, best.z, best.y]
    errors, in_x = np.hstack([x, z, y]) - star, norm(x - np.array(best.x), axis=1)
    R = np.hstack([x @ P + q + z @ G + y @ A, np.maximum(x @ G.T - h, 0), x @ A.T - b])
    gap = np.sum(x @ P * x, axis=1) + x @ q + z @ h + y @ b
    of_points = np.r_[1 / units.D, units.cost / units.E]
    scaled = np.c_[R * np.r_[units.cost * units.D, units.E], units.cost * gap]
    slack = np.c_[(h - x @ G.T) * (z > 0), (b - x @ A.T) * np.sign(y)].clip(0)
    natural = np.minimum(slack * units.E, np.abs(np.c_[z, y]) * units.cost / units.E)
    rates = np.diff(np.log(norm(errors, axis=1)[[0, 10, 20, 30, 40, 45]]))
    expected = {
        "primal": np.exp((np.arange(1, 46) - 45) / 5) @ in_x[1:],
        "primal-dual": norm(errors[1:], axis=1).sum() / norm(star),
        "progress": in_x[-1] / in_x[0],
        "log-residual-without-gap": 1 - np.log(norm(R[-1])) / np.log(1e-9),
        "log-residual": 1 - np.log(norm(np.r_[R[-1], gap[-1]])) / np.log(1e-9),
        "log-error": np.log(norm(errors[1:] * of_points, axis=1) / norm(star * of_points)).mean(),
        "residual": np.log(norm(scaled[1:], axis=1)).mean(),
        "natural-residual": np.log(norm(np.c_[scaled[1:, :-1], natural[1:]], axis=1)).mean(),
        "contraction": np.mean(np.log1p(np.exp(rates + 0.5)) - 0.5),
    }
    assert 0 < expected["log-residual-without-gap"] < expected["log-residual"] < 1
    assert_allclose([found[name] for name in LOSSES], [expected[name] for name in LOSSES], 1e-6)


def test_the_slack_is_measured_from_the_side_of_each_multiplier():
    qp = uq.QP(
        np.eye(3), np.zeros(3), G=[[0, 100, 0]], h=[300], h_lower=[-200], lb=-5, ub=[4, 4, 4]
    )
    start = uq.Start(np.array([1.0, 1, 1]), z=np.array([-1.0]), z_box=np.array([2.0, 0, -3]))
    _, path = uq.unroll(qp, "flexqp", steps=1, warm_start=start, return_path=True)
    assert_allclose(path.slack[0], [300, 3, 0, 6])


@pytest.mark.slow
def test_the_natural_residual_trains_deep_flexqp_from_untrained_weights():
    batch = uq.families.double_integrator(96)
    untrained = uq.Solver(uq.methods.FlexQP(), uq.policies.DeepFlexQP())
    options = {"steps": 100, "batch_size": 4, "depth": 16, "eps_abs": 1e-3, "progress": False}
    solver = uq.train(batch[:64], solver=untrained, loss="natural-residual", **options)
    assert np.median(uq.evaluate({"ours": solver}, batch[64:], max_iter=50)["ours"].steps) < 10


def test_the_residual_losses_alone_need_no_reference():
    free = [name for name, loss in LOSSES.items() if not needs_reference(loss, mixed_batch(1), 20)]
    assert free == ["log-residual", "log-residual-without-gap", "residual", "natural-residual"]


def test_a_function_trains_without_reference_solutions(monkeypatch):
    def violation_and_gap(path):
        return jnp.log(jnp.abs(path.residual).max(axis=1) + jnp.abs(path.gap) + 1e-9).mean()

    monkeypatch.delattr(dataset, "reference_solutions")
    batch, start = uq.families.random_qp(128), uq.Solver(uq.methods.FlexQP(), uq.policies.Fast())
    solver = uq.train(batch[:96], solver=start, loss=violation_and_gap, steps=300, progress=False)
    before, after = (uq.solve_batch(batch[96:], s).iterations.mean() for s in (start, solver))
    assert after < 0.8 * before


@pytest.mark.parametrize(
    ("loss", "message"), [("l2", "primal-dual"), (lambda path: path.gap, "one number")]
)
def test_bad_losses_raise(loss, message):
    with pytest.raises(ValueError, match=message):
        uq.train(mixed_batch(4), loss=loss)
