"""The fused kernel by itself: its claims, its gradients and its checks of the operands."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from benchmarks.accuracy import Arrays
from benchmarks.differences import central_difference, random_direction
from tests.helpers import (
    assert_claim_holds,
    errors,
    member,
    mixed,
    mixed_batch,
    oracle,
    scattered,
)
from tests.planted import awkward
from unrolled_qp.engine.fused import calls

UNUSED_SEEDS = itertools.count(500)  # each gives a new pattern, and so a new program


@functools.partial(jax.jit, static_argnames=("is_batched", "fallback"))
def solve_all(batch, solver, warm_start=None, penalty=None, is_batched=True, **options):
    """By the batched kernel, or else one by one."""

    def solve(arguments):
        qp, start = arguments
        return uq.solve(qp, solver, warm_start=start, penalty=penalty, **options)

    arguments = batch, warm_start
    return jax.vmap(solve)(arguments) if is_batched else jax.lax.map(solve, arguments)


def test_a_warm_start_saves_steps():
    batch = uq.families.portfolio(32, seed=4, bounds="box")
    nearby = batch.replace(q=batch.q + 0.02 * np.random.default_rng(0).normal(size=batch.q.shape))
    cold = uq.solve_batch(nearby, "fast/portfolio")
    warm = uq.solve_batch(nearby, "fast/portfolio", warm_start=uq.solve_batch(batch))
    assert warm.iterations.mean() < cold.iterations.mean() / 2


@pytest.mark.parametrize("is_batched", [True, False])
@pytest.mark.parametrize(
    ("name", "fallback"), [("default", True), ("default", False), ("interior-point", True)]
)
def test_the_kernel_alone_makes_only_true_claims(name, fallback, is_batched):
    batch = awkward()[50:83]
    solutions = solve_all(
        batch, uq.load_solver(name), is_batched=is_batched, fallback=fallback, max_iter=300
    )
    assert np.mean(solutions.status <= uq.Status.UNBOUNDED) > 0.6
    for index, qp in enumerate(batch):
        assert_claim_holds(Arrays.of(qp), member(solutions, index))


@functools.cache
def drawn(family, bounds):
    """Once, since testing the draws for feasibility is slow under the sanitisers."""
    return getattr(uq.families, family)(19, seed=5, bounds=bounds)


@pytest.mark.parametrize("count", [1, 19])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-5), (np.float32, 1e-2)])
@pytest.mark.parametrize(("family", "bounds"), [("random_qp_eq", "rows"), ("linear_ocp", "box")])
def test_the_kernel_alone_finds_the_gradient(family, bounds, dtype, rtol, count):
    batch = drawn(family, bounds)[:count]
    gradient = jax.jit(jax.grad(lambda batch: uq.solve_batch(batch).x.sum()))(
        jax.tree.map(lambda array: array.astype(dtype), batch)
    )
    direction = random_direction(batch[-1], seed=0)
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, member(gradient, -1), direction)))
    assert_allclose(slope, central_difference(batch[-1], direction).x.sum(), rtol=rtol)


def test_a_result_does_not_depend_on_the_other_problems():
    order = np.random.default_rng(0).permutation(len(awkward()))
    shuffled, whole = uq.solve_batch(awkward()[order]), uq.solve_batch(awkward())
    jax.tree.map(assert_array_equal, shuffled, member(whole, order))


def test_matrices_that_groups_share_are_not_confused_with_others():
    alike = uq.families.double_integrator(40, seed=1)
    weights = np.where(np.arange(40) == 21, 30.0, 1)[:, None] * (1 + np.arange(62) % 2)[None]
    batch = alike.replace(P=alike.P.with_values(np.where(weights > 2, weights, alike.P.values)))
    assert errors(batch, uq.solve_batch(batch, eps_rel=0)).max() <= 1e-6


def test_each_problem_may_have_weights_of_its_own():
    solvers = [uq.Solver(uq.methods.FlexQP(), uq.policies.Fast(seed, width=5)) for seed in range(3)]
    stacked = jax.tree.map(lambda *weights: jnp.stack(weights), *solvers)
    x = jax.vmap(lambda solver: uq.solve(mixed(0), solver, max_iter=3).x)(stacked)
    assert_allclose(
        x, [uq.unroll(mixed(0), solver, steps=3).x[-1] for solver in solvers], atol=1e-4
    )
    assert np.abs(x[0] - x[1]).max() > 1e-3


def test_a_policy_that_the_kernel_lacks_takes_its_own_steps():
    class Stiff(uq.policies.Fast):
        def __call__(self, observation, carry):
            parameters, carry = super().__call__(observation, carry)
            return jax.tree.map(jnp.ones_like, parameters), carry

    solution = jax.jit(uq.solve)(mixed(0), uq.Solver(uq.methods.FlexQP(), Stiff(), budget=20))
    assert solution.used_fallback
    assert_allclose(solution.x, oracle(mixed(0)), atol=1e-6)


def test_a_solve_is_one_call_that_makes_only_what_is_used():
    program = jax.jit(jax.vmap(lambda qp: uq.solve(qp).x)).lower(mixed_batch(3)).as_text()
    (call,) = (line for line in program.splitlines() if "custom_call" in line)
    results = call.rsplit("->", 1)[1]
    assert (results.count("tensor<3x8xf64>"), results.count("tensor<3x0x")) == (1, 18)
    assert "stablehlo.while" not in program


@pytest.mark.parametrize(
    ("wrong", "solvers"),
    [
        (lambda a: a[1:], (uq.solve, jax.jit(uq.solve))),
        (lambda a: jnp.append(a, 1), (uq.solve, jax.jit(uq.solve))),
        (jnp.float16, (jax.jit(uq.solve),)),  # which the Python module would convert
    ],
)
def test_the_kernel_refuses_an_array_of_the_wrong_size(wrong, solvers, monkeypatch):
    inputs_of = calls.inputs_of_task
    for name, solve in itertools.product(("P", "q", "b"), solvers):

        def spoil(*arguments, name=name):
            inputs = inputs_of(*arguments)
            return inputs | {"data": inputs["data"] | {name: wrong(inputs["data"][name].ravel())}}

        monkeypatch.setattr(calls, "inputs_of_task", spoil)
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=f"{name} has the wrong"):
            jax.block_until_ready(solve(scattered(23, next(UNUSED_SEEDS))))
