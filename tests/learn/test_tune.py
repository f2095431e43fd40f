import sys

import numpy as np
import pytest

import unrolled_qp as uq
from tests.helpers import mixed, mixed_batch
from unrolled_qp.learn import checkpoint
from unrolled_qp.learn.tuning.search import Space, searcher


@pytest.mark.slow
def test_tuned_constants_beat_the_defaults_on_unseen_problems_and_can_be_saved(tmp_path, capsys):
    tuned = uq.tune(uq.families.random_qp_eq(8), "adal", trials=12, eps_abs=1e-3)
    assert "12/12" in capsys.readouterr().err
    uq.save_solver(tmp_path / "tuned", tuned)
    loaded, unseen = uq.load_solver(tmp_path / "tuned"), uq.families.random_qp_eq(24, seed=3)
    assert (loaded.policy, len(loaded.record.seen)) == (tuned.policy, 8)
    before, after = (uq.solve_batch(unseen, s, eps_abs=1e-3, eps_rel=0) for s in ("adal", loaded))
    assert after.iterations.mean() < 0.5 * before.iterations.mean()


def test_the_gaussian_process_finds_a_known_least():
    space, least = Space({"a": (1e-3, 1e3), "b": (1.0, 2.0)}), np.array([20.0, 1.3])
    tried, scores = np.zeros((0, 2)), np.zeros(0)
    for trial in range(18):
        new = searcher("bayesian")(space, tried, scores, np.random.default_rng(trial))
        distance = np.linalg.norm(space.shares(new) - space.shares(least))
        tried, scores = np.vstack([tried, new]), np.append(scores, 10 + 100 * distance**2)
    assert scores.min() < 10.05


def test_a_search_resumes_and_keeps_to_its_ranges(tmp_path, monkeypatch):
    def tuned(**options):
        ranges = {"change": (200, 5000)}
        return uq.tune(mixed_batch(8), "flexqp", ranges=ranges, trials=9, progress=False, **options)

    def save_and_crash(path, run, state, save=checkpoint.save):
        save(path, run, state)
        if np.isfinite(state.scores[4]):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(checkpoint, "save", save_and_crash)
        tuned(checkpoint=tmp_path / "run")
    policy = tuned(checkpoint=tmp_path / "run").policy
    assert policy == tuned().policy
    assert (policy.sigma, policy.alpha) == (0.1, 1)
    assert 200 <= policy.change <= 5000
    with pytest.raises(ValueError, match="a run with other seed"):
        tuned(checkpoint=tmp_path / "run", seed=1)
    with pytest.warns(UserWarning, match="No trial solved a problem within 1 steps"):
        assert tuned(max_iter=1, search="random").policy.change == 20


def test_each_problem_of_a_list_gets_its_own_penalty():
    problems = [mixed(0), mixed(1)]
    with pytest.raises(ValueError, match=r"In problem 1, penalty\[8\] is -1"):
        uq.tune(problems, "osqp", search="random", penalty=[5, [5] * 8 + [-1]])


def test_a_tuned_step_fraction_is_not_lost_on_the_kernel():
    solver = uq.Solver(uq.methods.InteriorPoint(), uq.policies.Mehrotra(step_fraction=0.5))
    assert (
        uq.solve(mixed(0), solver).iterations > 2 * uq.solve(mixed(0), "interior-point").iterations
    )


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        ("default", {}, "Fast has no constants"),
        ("osqp", {"ranges": {"sigma": (1, 2)}}, r"\['rho', 'alpha'\]"),
        ("osqp", {"ranges": {"alpha": (1, 3)}}, "alpha is 3"),
        ("osqp", {"ranges": {"rho": (1, 1e9)}}, "from 1e-6 to 1e6"),
        ("osqp", {"ranges": {"rho": 5}}, "range of rho is 5"),
        ("osqp", {"search": "grid"}, "search is 'grid'"),
        ("osqp", {"trials": 0}, "trials is 0"),
        ("osqp", {"penalty": -1}, r"penalty\[0\] is -1"),
    ],
)
def test_bad_calls_raise(solver, options, message):
    with pytest.raises(ValueError, match=message):
        uq.tune(mixed_batch(2), solver, **options)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "bayes_opt", None)
    with pytest.raises(ImportError, match=r"unrolled-qp\[tuning\]"):
        uq.tune(mixed_batch(2), "osqp")
