"""A caller's own optimiser, validation, callback and choice of weights, and their checkpoints."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import ROOT, mixed, mixed_batch
from unrolled_qp.learn.training import behaviour

UNTRAINED = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast())
QUICK = {"solver": UNTRAINED, "batch_size": 4, "depth": 10, "learn_start": False, "progress": False}
HELD_OUT = uq.stack(mixed(seed) for seed in range(100, 106))


def train(**options):
    return uq.train(mixed_batch(10), **QUICK | options)


def assert_same(solver, other):
    jax.tree.map(assert_array_equal, solver, other)


class Step(uq.methods.Method):
    """Projected gradient descent, which compiles quickly."""

    def step(self, problem, point, length):
        free = point.x - length * (problem.kkt.multiply(point.x, point.v).Px + problem.q)
        x = problem.box.clip(free)
        return uq.methods.Point(x, point.v, (free - x) / length)


class Length(uq.policies.Policy):
    method = Step
    log_length: jax.Array

    def __call__(self, observation, carry):
        return jnp.exp(self.log_length), carry


def in_jax(**options):
    problems = uq.QP([[2, 1], [1, 2]], np.random.default_rng(0).normal(size=(10, 2)), lb=0)
    start = uq.Solver(Step(), Length(jnp.array(-3.0)), budget=200)
    given = {"solver": start, "depth": 3, "gradient": "backprop", "steps": 50}
    return uq.train(problems, **QUICK | given | options)


@pytest.mark.parametrize("run", [train, in_jax])
def test_an_optimiser_gets_the_weights_and_makes_every_update(run):
    def shrink(gradient, state, weights):
        assert isinstance(weights, uq.Solver)
        return jax.tree.map(lambda weight: -weight / 100, weights), state

    optimizer = optax.GradientTransformation(lambda weights: (), shrink)
    once, often = (run(optimizer=optimizer, steps=steps, select="last") for steps in (1, 4))
    jax.tree.map(lambda a, b: assert_allclose(0.99**3 * a, b, rtol=1e-5), once, often)


def test_a_schedule_is_used_as_it_is():
    usual = optax.linear_schedule(0.03, 0.03 / 50, 50)
    assert_same(train(steps=50, learning_rate=usual), train(steps=50, learning_rate=0.03))
    with pytest.warns(UserWarning, match="starting weights come back, since no update changed"):
        assert_same(train(steps=2, learning_rate=lambda step: 0.0, select="last"), UNTRAINED)


@pytest.mark.parametrize("select", ["steps", "loss", "last"])
def test_the_callback_sees_what_the_weights_are_selected_by(select):
    calls = []
    options = {"steps": 200, "learning_rate": lambda step: 0.02, "validation": HELD_OUT}
    solver = train(**options, select=select, callback=lambda *given: calls.append(given))
    steps, metrics, solvers = zip(*calls, strict=True)
    assert steps == (50, 100, 150, 200)
    for found, own in zip(metrics, solvers, strict=True):
        solved = uq.solve_batch(HELD_OUT, own, max_iter=50, fallback=False)
        counts = np.where(solved.status == uq.Status.SOLVED, solved.iterations, 100)
        assert found["validation_steps"] == counts.mean()
        assert np.isfinite([found["loss"], found["validation_loss"]]).all()
    scores = [found.get(f"validation_{select}", 0) for found in metrics]
    assert_same(solver.policy, solvers[3 - np.argmin(scores[::-1])].policy)
    assert len(solver.record.seen) == len(solvers[0].record.seen) == 16


def test_a_callback_stops_a_run_in_jax_and_its_validation_loss_is_the_mean():
    held_out = uq.QP([[2, 1], [1, 2]], [[1.0, -2], [-1, -1]], lb=0)
    calls = []

    def stop(step, metrics, solver):
        calls.append((step, metrics["validation_loss"]))
        return True

    solver = in_jax(steps=500, loss="residual", validation=held_out, callback=stop, select="loss")
    paths = (uq.unroll(qp, solver, steps=3, return_path=True)[1] for qp in held_out)
    assert calls == [(50, pytest.approx(np.mean(list(map(uq.losses.residual, paths)))))]
    assert solver.policy.log_length > -3


def test_validation_shares_a_penalty_but_needs_its_own_starts():
    infeasible = mixed_batch(3, infeasible=True)
    assert len(train(steps=1, validation=infeasible, penalty=5.0).record.seen) == 13
    with pytest.raises(ValueError, match=r"validation=dict\(problems=..., warm_start=...\)"):
        train(validation=HELD_OUT, warm_start=np.zeros((10, 8)))
    own = {"problems": HELD_OUT, "warm_start": np.zeros((6, 8))}
    assert len(train(steps=1, validation=own, warm_start=np.zeros((10, 8))).record.seen) == 16
    with (
        pytest.warns(UserWarning, match="2 of validation"),
        pytest.raises(ValueError, match="No problem of validation"),
    ):
        train(validation=infeasible)


def test_a_run_that_learns_nothing_says_why():
    with pytest.warns(UserWarning, match="come back, since no problem had a finite loss"):
        in_jax(loss=lambda path: jnp.log(-1 - path.gap[-1] ** 2), steps=1)
    with pytest.warns(UserWarning, match="come back, since no update lowered the validation steps"):
        assert_same(train(steps=2, learning_rate=1e38), UNTRAINED)
    with pytest.warns(UserWarning, match="not finite"):
        train(steps=1, optimizer=optax.scale(np.nan), select="last")


def test_a_checkpoint_opens_as_its_solver_and_goes_on_for_more_steps(tmp_path):
    optimizer = optax.chain(optax.add_noise(1e-6, 0.5, key=jax.random.key(0)), optax.adam(0.02))
    options = {"optimizer": optimizer, "checkpoint": tmp_path / "run", "select": "last"}
    short = train(steps=50, **options)
    assert_same(uq.load_solver(tmp_path / "run"), short)
    assert uq.load_solver(tmp_path / "run").record.seen == short.record.seen
    assert uq.Workspace(mixed(0), tmp_path / "run").solve().status == uq.Status.SOLVED
    assert_same(train(steps=100, **options), train(steps=100, **options | {"checkpoint": None}))

    before = (tmp_path / "run").read_bytes()
    for changes, message in (
        ({"steps": 50}, "other steps"),
        ({"optimizer": optax.adam(0.01)}, "other optimizer"),
        ({"optimizer": optax.sgd(0.01), "steps": 150}, "another kind of optimizer"),
        ({"select": "loss", "validation": HELD_OUT}, "other validation, select"),
    ):
        with pytest.raises(ValueError, match=message):
            train(**options | {"steps": 100} | changes)
    assert (tmp_path / "run").read_bytes() == before


def test_a_version_2_checkpoint_opens_and_resumes(tmp_path):
    stored = (ROOT / "tests" / "files" / "checkpoint-v2.safetensors").read_bytes()
    (path := tmp_path / "run").write_bytes(stored)
    opened = uq.load_solver(path, like=uq.Solver(Step(), Length(jnp.zeros(()))))
    assert len(opened.record.seen) == 10
    options = {"optimizer": optax.adam(0.02), "loss": uq.losses.residual, "checkpoint": path}
    assert_same(in_jax(**options), opened)
    with pytest.raises(ValueError, match=r"other loss\. "):
        in_jax(**options | {"loss": _named("residual", lambda p: 2 * uq.losses.residual(p))})


def _named(name, function):
    function.__name__ = name
    return function


def test_losses_are_told_apart_by_their_values():
    def of(power):
        return lambda path: jnp.sum(jnp.abs(path.residual[-1]) ** power)

    functions = [getattr(uq.losses, name) for name in uq.losses.__all__ if name.islower()]
    values = [behaviour.of_loss(loss, mixed(0), 4) for loss in (*functions, of(1), of(2))]
    agree = [[behaviour.agree(one, other, 1e-6) for one in values] for other in values]
    assert_array_equal(agree, np.eye(len(values), dtype=bool))
    assert behaviour.of_loss(of(2), mixed(0), 4) == values[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learning_rate": optax.adam(0.1)}, "goes in optimizer"),
        ({"learning_rate": lambda step: 0.1 if step < 5 else 0.2}, "from a traced step"),
        ({"learning_rate": "0.1"}, "Give a positive number"),
        ({"optimizer": optax.adam}, "Give an Optax transformation"),
        ({"optimizer": optax.lbfgs()}, "without a line search"),
        ({"optimizer": optax.adam(0.1), "learning_rate": 0.1}, "Leave learning_rate out"),
        ({"optimizer": optax.adam(0.1), "solver": "rlqp-scalar"}, "optimisers of its own"),
        ({"select": "best"}, "Give one of .*'last'"),
        ({"select": "loss", "solver": "rlqp-scalar"}, "no loss to select by"),
        ({"callback": []}, "function of .step, metrics, solver"),
        ({"validation": 0.2}, "validation must be problems"),
        ({"validation": []}, "validation has no problems"),
    ],
)
def test_bad_options_say_what_is_accepted(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        train(**options)
