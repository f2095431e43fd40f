"""The kernel's values and derivatives of functions, against JAX's own."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import unrolled_qp as uq
from unrolled_qp.nonlinear.model.blocks import Block
from unrolled_qp.nonlinear.model.dense import DenseModel
from unrolled_qp.nonlinear.tape.expressions import UnsupportedError
from unrolled_qp.nonlinear.tape.program import program_for
from unrolled_qp.problem.standard import Range

X = np.array([0.3, -0.7, 0.55, 0.9])
M = np.random.default_rng(0).normal(size=(4, 4))


@jax.custom_jvp
def cubed_slope(x):
    """Its rule is not its true derivative, so only the rule can give the right answer."""
    return jnp.sin(x)


cubed_slope.defjvp(lambda x, change: (cubed_slope(*x), x[0] ** 3 * change[0]))


def smooth(x):
    names = "sin cos tan arcsin arccos arctan sinh cosh tanh arctanh exp exp2 expm1 log1p square"
    parts = [getattr(jnp, name)(x) for name in names.split()]
    size = jnp.abs(x)
    parts += [
        jnp.log(size),
        jnp.sqrt(size),
        lax.rsqrt(size),
        lax.erf(x),
        size**1.7,
        size ** x[::-1],
    ]
    return [*parts, jax.nn.sigmoid(x), x**-2, x**5, x / x[::-1], jnp.arctan2(x, x[::-1])]


def piecewise(x):
    inside = (x > 0) & ~(x >= 0.6) | (x == 7) ^ (x != x[0])
    rounded = jnp.floor(3 * x) + jnp.ceil(x) + jnp.sign(x) + (5 * x).astype(int) // 2
    halves = 0 * x + np.array([0.5, 1.5, -2.5, 2.6])
    rounded += jnp.round(halves) + lax.round(halves) / 3 + jnp.round(7 * x) / 5
    clipped = jnp.clip(x, -0.5, 0.6), lax.clamp(0.0, x, 0.6), jnp.maximum(x, 0.3), x.max(), x.min()
    tests = jnp.isfinite(x) * x, inside.any() * x, inside.all() + x, jnp.where(inside, x**2, -x)
    return [rounded * x, *clipped, *tests, (x + 2) % 0.4]


def rearranged(x):
    square = jnp.outer(x, x**2)
    picked = x[np.array([3, 0, 0])], square[1:, ::2].T, jnp.diag(square), jnp.tril(square)
    changed = x.at[1].set(x[0] ** 2), x.at[1:3].add(x[:2] ** 2), jnp.pad(x, 1), jnp.tile(x, 2)
    joined = jnp.stack([x, x**2], 1), jnp.roll(x, 1), jnp.cumsum(x), lax.cumprod(x, reverse=True)
    products = M @ x, jnp.einsum("ij,jk,i->ki", square, M, x), jnp.cross(x[:3], x[1:]), x.prod()
    return [*picked, *changed, *joined, *products, jnp.linalg.norm(x), jnp.linspace(x[0], x[1], 3)]


def looked_up(x):
    square, index = jnp.outer(x, x**2) + M, jnp.argmin(x)
    clamped = (lax.dynamic_slice(square, (index + shift, 1), (2, 2)) for shift in (0, 5))
    return [
        x[jnp.argmax(x)],
        square[index],
        square[index - 2, index],
        square.argmax(1) * x,
        *clamped,
    ]


def looped(x):
    carried, stacked = lax.scan(lambda a, b: (jnp.sin(a) * b, a * b), x[0], x, reverse=True)
    repeated = lax.fori_loop(0, 3, lambda i, y: y + jnp.cos(y) * x[i], x)
    branches = [lax.cond(own > 0, jnp.sqrt, jnp.square, own) for own in x[:2]]
    return [carried, stacked, repeated, *branches, jax.checkpoint(jnp.sin)(x)]


def solved(x):
    matrix = jnp.outer(x, x[::-1]) + M * (1 - np.eye(4))
    return [jnp.linalg.solve(matrix, x), jnp.linalg.inv(matrix[:2, :2]), jnp.linalg.inv(M) @ x]


def with_own_rules(x):
    library = jax.nn.relu(x), jax.nn.softplus(x), jax.nn.softmax(x), jnp.hypot(x[0], x[1])
    return [cubed_slope(x * x[0]), *library, x * lax.stop_gradient(x), jax.grad(jnp.prod)(x)]


@pytest.mark.parametrize(
    "parts", [smooth, piecewise, rearranged, looked_up, looped, solved, with_own_rules]
)
def test_a_step_has_jaxs_value_gradient_and_hessian(parts, caplog):
    def f(x):
        values = jnp.concatenate([jnp.ravel(part) for part in parts(x)])
        return np.linspace(1, 2, values.size) @ jnp.sin(values)

    def first_step(x):
        found = uq.sqp(f, x, max_iter=0)
        control = uq.OptimalControl(lambda y, _: y, lambda _, u: f(u), horizon=2, inputs=4)
        guess = np.zeros((3, 1)), x
        return found.objective, control.solve([0.0], warm_start=guess, real_time=True).inputs

    with caplog.at_level(logging.INFO, "unrolled_qp"):
        value, inputs = jax.jit(first_step)(X)
    assert not caplog.records
    expected, gradient, hessian = jax.jit(lambda x: (f(x), jax.grad(f)(x), jax.hessian(f)(x)))(X)
    assert_allclose(value, expected, rtol=1e-13)
    values, vectors = np.linalg.eigh(hessian)
    damping = 1e-6 * max(np.abs(gradient).max(), np.abs(hessian).sum(axis=1).max())
    step = -(vectors / (np.abs(values) + damping)) @ vectors.T @ gradient
    assert_allclose(np.asarray(inputs) - X, [step, step], rtol=1e-6)


def model_of(f, size=4):
    nothing, free = jnp.zeros(0), jnp.full(size, 1e30)
    block = Block(lambda x: (f(x), nothing, nothing, nothing), free)
    return DenseModel(Range(-free, free), nothing, 0, block)


@pytest.mark.parametrize(
    ("f", "size", "reason"),
    [
        (lambda x: jnp.sort(x)[0], 4, "they use sort"),
        (lambda x: x.at[jnp.argmax(x)].set(0).sum(), 4, "they use scatter"),
        (lambda x: jax.debug.print("{}", x) or x[0], 4, "side effects"),
        (lambda x: x.sum() ** 2, 65, "couples more than 64 variables"),
        (lambda x: jnp.outer(x, x).sum(), 500, "more than 250,000 scalar operations"),
        (lambda x: x[0], 501, "more than 500 variables"),
    ],
)
def test_other_functions_are_refused_with_a_reason(f, size, reason):
    with pytest.raises(UnsupportedError, match=reason):
        program_for(model_of(f, size), True)


def test_zeros_in_a_constant_matrix_stay_out_of_the_subproblem():
    tridiagonal = np.eye(4) + np.diag([1.0, 0, 1], 1)
    program = program_for(model_of(lambda x: x @ tridiagonal @ x), True)
    assert program.layout.P.size == 8


def test_a_refused_function_is_solved_in_jax(caplog):
    with caplog.at_level(logging.INFO, "unrolled_qp"):
        x = jax.jit(lambda: uq.sqp(lambda x: jnp.sum((jnp.sort(x) - X[2:]) ** 2), [2.0, 1.0]).x)()
    assert "they use sort" in caplog.text
    assert_allclose(x, X[:1:-1], atol=1e-6)
