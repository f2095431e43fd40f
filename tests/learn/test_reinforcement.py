from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import errors, mixed, mixed_batch
from unrolled_qp.engine.core.preparation import prepare
from unrolled_qp.engine.status.tolerance import Tolerance
from unrolled_qp.learn import checkpoint
from unrolled_qp.learn.reinforcement.environment import SolverEnvironment
from unrolled_qp.learn.reinforcement.episodes import play
from unrolled_qp.learn.reinforcement.ppo import PPO
from unrolled_qp.learn.reinforcement.td3 import TD3
from unrolled_qp.methods import regularised
from unrolled_qp.policies.actor import Outcome, Perceptron
from unrolled_qp.solvers import tensor_file


class TwoMoves(NamedTuple):
    """The first move should be half the cue, and the second -0.3. All reward comes at the end."""

    cue: jax.Array

    def reset(self):
        return jnp.float32([0, self.cue]), jnp.array(False)

    def inputs(self, state):
        return state[None]

    def step(self, state, action):
        (is_last, seen), move = state, action[0, 0]
        reward = -10 * is_last * (seen**2 + (move + 0.3) ** 2)
        return jnp.float32([1, move - seen / 2]), reward, is_last > 0


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [TD3(300, 0.02), PPO(300, 0.003)], ids=["td3", "ppo"])
def test_the_known_optimum_of_a_toy_task_is_learned(algorithm):
    def one_round(carry, key):
        cues, keys = jax.random.uniform(key, (128,), minval=-1), jax.random.split(key, 129)
        explore = algorithm.explorer(*carry)
        episodes = jax.vmap(lambda cue, key: play(TwoMoves(cue), explore, 3, key))(cues, keys[1:])
        return algorithm.learn(*carry, episodes, keys[0]), None

    network, key = Perceptron((2, 32, 32, 1), jnp.tanh, nnx.Rngs(0)), jax.random.key(0)
    first = network, algorithm.init(network, key)
    (network, _), _ = jax.lax.scan(one_round, first, jax.random.split(key, algorithm.rounds))
    cues = np.linspace(-0.8, 0.8, 5)
    moves = network.act(jnp.float32([*([0, cue] for cue in cues), [1, 0]]))[:, 0]
    assert_allclose(moves, [*cues / 2, -0.3], atol=0.05)


def untrained(name):
    shipped = uq.load_solver(name)
    policy = uq.policies.RLQP() if "rlqp" in name else uq.policies.LearnedDecay()
    return uq.Solver(shipped.method, policy, budget=shipped.budget)


@pytest.mark.parametrize("name", ["rlqp-scalar", "rlqp-vector", "interior-point-ppo"])
@pytest.mark.slow
def test_the_shipped_solvers_solve_by_themselves_in_the_steps_of_their_environment(name):
    solver, batch = uq.load_solver(name), uq.families.random_qp_eq(24, seed=3)
    solutions = uq.solve_batch(batch, name, eps_abs=1e-3, eps_rel=0)
    assert not solutions.used_fallback.any()
    assert errors(batch, solutions).max() <= 1e-3

    @jax.jit
    def episode(qp):
        prepared = prepare(qp, None, None, None)
        tolerance = Tolerance.of(prepared.problem, 1e-3, 0.0)
        # With the steps as the reward, an episode's total is the count that `solve` reports.
        counting = type("Counting", (), {"reward": lambda _, outcome, share: outcome.steps})()
        for method in ("first_action", "is_due", "inputs", "parameters"):
            setattr(counting, method, getattr(solver.policy, method))
        environment = SolverEnvironment(solver.method, counting, prepared, tolerance, 0.0)
        act = lambda inputs, key: solver.policy.network.act(inputs)  # noqa: E731
        return environment.reset()[0].age, play(environment, act, 100, jax.random.key(0))

    lead_in, played = episode(batch[0])
    assert lead_in + played.reward[:, 0].sum() == solutions.iterations[0]
    last = played.is_real[:, 0].sum() - 1
    assert_array_equal(played.is_done[:, 0], np.arange(100) == last)
    assert_array_equal(played.next_inputs[:last], played.inputs[1 : last + 1])


def test_rlqp_starts_as_osqp_and_holds_each_rho_for_its_interval():
    solver = uq.load_solver("rlqp-vector")
    ours, osqp = (uq.unroll(mixed(0), s, steps=12).x for s in (solver, "osqp"))
    assert_allclose(ours[:10], osqp[:10], atol=1e-4)
    assert np.abs(ours[10] - osqp[10]).max() > 1e-4


def test_the_interior_point_reward_follows_the_curriculum():
    before = regularised.Observation(1.0, 1.0, 1.0, 1.0, True)
    outcome = Outcome(before, regularised.Observation(0.5, 0.2, 1.0, 1.0, True), 25, False)
    shaping = -np.tanh(np.log(2.5)) + np.tanh(np.log(2)) + np.tanh(np.log(5))
    effort = 1 - np.exp(25 / 23)
    rewards = [uq.policies.LearnedDecay().reward(outcome, share) for share in (0, 0.2, 0.4, 0.99)]
    assert_allclose(rewards, [shaping, shaping + effort, effort, effort], atol=1e-7)


@pytest.mark.slow
def test_training_from_rewards_helps_and_resumes_exactly(tmp_path, monkeypatch, capsys):
    start, path, batch = untrained("rlqp-vector"), tmp_path / "run", mixed_batch(40)
    options = {"solver": start, "steps": 100, "batch_size": 8, "learning_rate": 0.003}
    unbroken = uq.train(batch, **options)
    assert "100/100" in capsys.readouterr().err

    def save_and_crash(path, run, state, best, save=checkpoint.save):
        save(path, run, state, best)
        if state.step == 50:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(checkpoint, "save", save_and_crash)
        uq.train(batch, **options, checkpoint=path)
    assert tensor_file.read(path, checkpoint.FORMAT)[1]["step"] == 50
    jax.tree.map(assert_array_equal, uq.train(batch, **options, checkpoint=path), unbroken)

    unseen = uq.stack(mixed(seed) for seed in range(100, 108))
    before, after = (uq.solve_batch(unseen, s).iterations.mean() for s in (start, unbroken))
    assert after < 0.7 * before


@pytest.mark.slow
def test_ppo_trains_the_interior_point_policy():
    batch, start = mixed_batch(24), untrained("interior-point-ppo")
    trained = uq.train(batch, solver=start, steps=150, progress=False)
    before, after = (uq.solve_batch(batch, s).iterations.mean() for s in (start, trained))
    assert after < 0.9 * before


def test_problems_without_rows_leave_the_weights_alone():
    problems = [uq.QP(np.eye(2), [k, 1]) for k in range(4)]
    trained = uq.train(problems, solver="rlqp-vector", steps=2, gradient="ppo", progress=False)
    jax.tree.map(assert_array_equal, trained, uq.load_solver("rlqp-vector"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "default", "gradient": "td3"}, "For this solver, give one of"),
        ({"solver": "rlqp-vector", "loss": "residual"}, "takes no loss"),
    ],
)
def test_bad_calls_raise(options, message):
    with pytest.raises(ValueError, match=message):
        uq.train(mixed_batch(4), **options)
