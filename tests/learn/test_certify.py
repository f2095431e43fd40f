import dataclasses
import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import ROOT, mixed, mixed_batch
from training.deep import DATA_SEED
from unrolled_qp.learn.data.digests import digests_of_problems
from unrolled_qp.learn.pac_bayes.bounds import inverse_kl, risk_bound
from unrolled_qp.solvers import record
from unrolled_qp.solvers.solver import Posterior

OPTIONS = {"max_iter": 8, "depth": 8}


@pytest.mark.parametrize("mean", [1e-9, 0.02, 0.5, 0.97])
@pytest.mark.parametrize("bound", [1e-4, 0.3, 0.999])
def test_the_inverse_kl_inverts_the_kl_in_exact_arithmetic(mean, bound):
    p, q = map(decimal.Decimal, (mean, mean + (1 - mean) * bound))
    allowance = p * (p / q).ln() + (1 - p) * ((1 - p) / (1 - q)).ln()
    assert_allclose(inverse_kl(mean, float(allowance)), float(q), rtol=1e-9)


def test_the_inverse_kl_at_its_ends():
    assert_allclose(inverse_kl(0, 0.01), -np.expm1(-0.01), rtol=1e-12)
    assert (inverse_kl(1, 0.01), inverse_kl(0.3, np.inf), inverse_kl(np.nan, 1)) == (1, 1, 1)
    assert inverse_kl(0.3, np.nan) == 1


def test_the_bound_covers_a_known_risk_even_if_the_posterior_overfits():
    """Each of 2000 hypotheses has the risk 0.3, and the posterior picks the luckiest."""
    rng, problems = np.random.default_rng(0), 100
    means = rng.binomial(problems, 0.3, (300, 2000)).min(axis=1) / problems
    draws = 10**9  # a posterior on one hypothesis has no sampling error

    def coverage(divergence):
        return np.mean([risk_bound(m, problems, draws, divergence, 0.1) >= 0.3 for m in means])

    assert coverage(np.log(2000)) >= 0.9
    assert coverage(None) < 0.1


@pytest.mark.parametrize("divergence", [None, 0.0])
@pytest.mark.parametrize("risk", [0.02, 0.4])
def test_the_exact_chance_that_a_bound_fails_is_below_delta(divergence, risk):
    bounds = np.array([risk_bound(k / 200, 200, 1, divergence, 0.05) for k in range(201)])
    assert scipy.stats.binom.pmf(np.arange(201), 200, risk) @ (bounds < risk) <= 0.05
    assert bounds[round(200 * risk)] < risk + 0.25


def test_the_posterior_draws_what_its_divergence_is_about():
    posterior = Posterior(jnp.array([0.5, -2.0]), jnp.log(jnp.array([0.4, 1.5])), std=0.1)
    keys = jax.random.split(jax.random.key(0), 50_000)
    draws = np.array(jax.vmap(lambda key: posterior.draw(jnp.array([1.0, 2.0]), key))(keys))
    assert_allclose([draws.mean(0), draws.std(0)], [[1.05, 1.8], [0.04, 0.15]], rtol=0.01)

    def divergence(own, prior):
        at = np.linspace(0, 3, 30_001)
        return scipy.integrate.trapezoid(own.pdf(at) * (own.logpdf(at) - prior.logpdf(at)), at)

    normal = scipy.stats.norm
    parts = (normal(1.05, 0.04), normal(1, 0.1)), (normal(1.8, 0.15), normal(2, 0.1))
    assert_allclose(posterior.divergence, sum(divergence(*pair) for pair in parts), rtol=1e-6)


@pytest.fixture(scope="module")
def certified():
    problems = uq.families.random_qp(900, seed=4)
    prior = uq.Solver(uq.methods.FlexQP(), uq.policies.Fast()).stochastic(0.05)
    sample = problems[:300]
    solver = uq.train(sample, solver=prior, depth=8, steps=200, progress=False)
    return prior, solver, sample, uq.certify(solver, sample, **OPTIONS), problems[300:]


def test_training_lowers_a_bound_that_holds_and_is_saved_with_its_solver(certified, tmp_path):
    prior, solver, sample, certificate, fresh = certified
    jax.tree.map(assert_array_equal, solver.policy, prior.policy)
    assert certificate.divergence > 0
    assert certificate.loss_bound < uq.certify(prior, sample, **OPTIONS).loss_bound
    for half in (fresh[:300], fresh[300:]):
        measured = uq.certify(solver, half, **OPTIONS, seed=1)
        assert measured.sample_loss <= certificate.loss_bound < 1
        assert measured.sample_failures <= certificate.failure_bound < 1
    assert "confidence 99%" in str(certificate)
    assert "one shared sparsity pattern" in str(certificate)

    path = tmp_path / "certified"
    uq.save_solver(path, solver, certificate=certificate)
    uq.save_solver(path, uq.load_solver(path))
    loaded = uq.load_solver(path)
    assert loaded.certificate == certificate
    jax.tree.map(assert_array_equal, loaded, solver)
    assert jax.tree.map(lambda weights: 2 * weights, loaded).certificate is None
    with pytest.raises(ValueError, match="not about this solver"):
        uq.save_solver(path, prior, certificate=certificate)


def test_a_certificate_names_its_call_and_says_when_to_renew_it(certified, tmp_path, monkeypatch):
    _, _, sample, _, _ = certified
    solver, path = uq.load_solver("default"), tmp_path / "certified"
    certificate = uq.certify(solver, sample, **OPTIONS)
    failures = uq.solve_batch(sample, solver, **certificate.options).status != uq.Status.SOLVED
    assert 0 < certificate.sample_failures == np.mean(np.asarray(failures))

    uq.save_solver(path, solver, certificate=certificate)
    loaded = uq.load_solver(path)
    assert not loaded.certificate.needs_renewal
    assert "renew" not in str(loaded.certificate)
    elsewhere = dataclasses.replace(loaded, backend="dense").certificate
    assert elsewhere.needs_renewal
    assert "kernel on cpu, and the solver now has dense" in " ".join(str(elsewhere).split())
    monkeypatch.setattr(record, "ALGORITHM_VERSION", record.ALGORITHM_VERSION + 1)
    assert uq.load_solver(path).certificate.needs_renewal


def test_the_shipped_certificate_and_the_version_follow_the_algorithms():
    assert not uq.load_solver("fast/safety_filter").certificate.needs_renewal
    solvers = uq.load_solver(ROOT / "tests" / "files" / "solver-v1.safetensors"), "interior-point"
    options = {"max_iter": 50, "eps_abs": 1e-3, "fallback": False}
    steps = [uq.solve_batch(mixed_batch(8), s, **options).iterations.tolist() for s in solvers]
    recorded = [[8, 8, 10, 8, 6, 7, 8, 7], [6, 7, 5, 6, 8, 6, 6, 5]]
    assert (record.ALGORITHM_VERSION, steps) == (2, recorded), "Raise the version, and renew."


def test_weights_that_were_changed_by_other_means_void_the_record(certified, tmp_path):
    sample, path = certified[2], tmp_path / "changed"
    options = {"steps": 1, "learn_start": False, "progress": False}
    trained = uq.train(mixed_batch(10), **options)
    changed = jax.tree.map(lambda weights: weights + 1e-3, trained)
    uq.save_solver(path, changed)
    stale = changed, uq.load_solver(path), uq.train(mixed_batch(10), solver=changed, **options)
    uq.save_solver(path, trained)
    whole = dataclasses.replace(trained, budget=20), uq.load_solver(path)
    known = [uq.certify(solver, sample, **OPTIONS).known_unseen for solver in (*stale, *whole)]
    assert known == [False, False, False, True, True]
    with pytest.raises(ValueError, match="trained on problem 0"):
        uq.certify(changed, mixed_batch(2))


def test_a_key_draws_the_weights():
    solver, same = uq.load_solver("default").stochastic(0.1), uq.stack([mixed(0)] * 4)

    def after_two_steps(seed):
        return np.array(uq.solve_batch(same, solver, max_iter=2, key=jax.random.key(seed)).x)

    assert_array_equal(after_two_steps(0), after_two_steps(0))
    assert len(np.unique(np.vstack([after_two_steps(0), after_two_steps(1)]), axis=0)) == 8
    for call in (uq.solve, uq.unroll, lambda qp, solver: uq.QPLayer(qp, solver)()):
        with pytest.raises(ValueError, match="stochastic, and key is None"):
            call(mixed(0), solver)


def test_problems_without_a_solution_count_against_a_solver_with_fixed_weights():
    problems = [mixed(seed, infeasible=seed < 5) for seed in range(20)]
    problems[-1] = problems[-1].replace(A=np.array(problems[-1].A) * np.eye(2, 8, k=1)[:, ::-1])
    certificate = uq.certify("interior-point", problems, max_iter=20, loss="progress")
    solved = uq.solve_batch(uq.stack(problems), "interior-point").status == uq.Status.SOLVED
    assert certificate.sample_failures == 1 - solved.mean() >= 0.25
    assert_allclose(certificate.sample_loss, certificate.sample_failures, atol=1e-3)
    assert certificate.failure_bound == inverse_kl(certificate.sample_failures, np.log(200) / 20)
    assert (certificate.divergence, certificate.patterns) == (None, 2)
    assert "many sparsity patterns" in str(certificate)


def test_problems_that_the_prior_has_seen_are_refused():
    seen = uq.families.portfolio(3, DATA_SEED, pattern_seed=DATA_SEED)
    problems = [*uq.families.portfolio(2), seen[2]]
    solver = uq.load_solver("deep-flexqp/portfolio").stochastic()
    with pytest.raises(ValueError, match="trained on problem 2"):
        uq.certify(solver, problems)
    with pytest.raises(ValueError, match="trained on problem 2"):
        uq.train(problems, solver=dataclasses.replace(solver, budget=20))


def test_a_problem_is_recognised_however_it_is_stored():
    arrays = {"P": np.eye(2), "q": [0.1, 0.0], "G": [[1.0, 0.0]], "h": [0.3]}
    alone = uq.stack([uq.QP(**arrays)])
    padded = uq.stack([uq.QP(**arrays), uq.QP(**arrays | {"G": [[1, 1]], "lb": 0})])
    narrow = jax.tree.map(lambda array: array.astype(np.float32), alone)
    digests = [digest for batch in (alone, narrow, padded) for digest in digests_of_problems(batch)]
    assert digests[0] == digests[1] == digests[2] != digests[3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: uq.certify("default", []), "no problems"),
        (lambda: uq.certify("default", [mixed(0), mixed(1), mixed(0)]), "2 repeats problem 0"),
        (lambda: uq.certify("default", mixed_batch(2), confidence=99), "confidence is 99"),
        (lambda: uq.certify("default", mixed_batch(2), loss="log-error"), "within 0 and 1"),
        (lambda: uq.certify("default", mixed(0).replace(q=np.nan)), "In problem 0, q"),
        (lambda: uq.load_solver("osqp").stochastic(), "no weights"),
        (lambda: uq.load_solver("default").stochastic().stochastic(), "already"),
        (lambda: uq.load_solver("default").stochastic(0), "std is 0"),
    ],
)
def test_bad_calls_raise(call, message):
    with pytest.raises(ValueError, match=message):
        call()
