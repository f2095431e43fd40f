import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import unrolled_qp as uq
from tests.helpers import mixed, oracle


def simplex():
    """With q = -scores, the projection of the scores onto the probability simplex."""
    return uq.QP(np.eye(3), np.zeros(3), A=np.ones(3), b=[1], lb=0, ub=np.inf)


def projection(scores):
    ordered = np.sort(scores, axis=-1)[..., ::-1]
    threshold = ((ordered.cumsum(axis=-1) - 1) / np.arange(1, 4)).max(axis=-1, keepdims=True)
    return np.maximum(scores - threshold, 0)


INPUTS = np.random.default_rng(0).normal(size=(16, 2))
TARGETS = projection(INPUTS @ np.array([[1, -0.5, 0], [0, 0.5, -0.5]]))


class InNNX(nnx.Module):
    def __init__(self, **options):
        self.linear = nnx.Linear(2, 3, rngs=nnx.Rngs(0))
        self.project = uq.QPLayer(simplex(), **options)
        self.last = nnx.Cache(self.project.cold_start(len(INPUTS)))

    def __call__(self, inputs):
        solution = self.project(q=-self.linear(inputs), warm_start=self.last.get_value())
        if self.project.steps is None:
            self.last.set_value(solution)
        return solution


class InEquinox(eqx.Module):
    linear: eqx.nn.Linear
    project: uq.QPLayer

    def __init__(self, **options):
        self.linear = eqx.nn.Linear(2, 3, key=jax.random.key(0))
        self.project = uq.QPLayer(simplex(), **options)

    def __call__(self, inputs):
        return self.project(q=-self.linear(inputs))


def train_nnx(model):
    optimiser = nnx.Optimizer(model, optax.adamw(0.05), wrt=nnx.Param)

    @nnx.jit
    def update(model, optimiser):
        loss, gradient = nnx.value_and_grad(lambda m: jnp.mean((m(INPUTS).x - TARGETS) ** 2))(model)
        optimiser.update(model, gradient)
        return loss

    return model, [update(model, optimiser) for _ in range(150)]


def train_equinox(model):
    optimiser = optax.adamw(0.05)

    @jax.jit
    def update(model, state):
        loss, gradient = jax.value_and_grad(
            lambda m: jnp.mean((jax.vmap(m)(INPUTS).x - TARGETS) ** 2)
        )(model)
        changes, state = optimiser.update(gradient, state, model)
        return eqx.apply_updates(model, changes), state, loss

    state, losses = optimiser.init(model), []
    for _ in range(150):
        model, state, loss = update(model, state)
        losses.append(loss)
    return model, losses


def test_an_nnx_model_trains_and_carries_its_warm_start():
    model, losses = train_nnx(InNNX())
    assert losses[-1] < losses[0] / 100
    call = nnx.jit(lambda model: model(INPUTS))
    call(model)
    again = call(model)
    assert_array_equal(again.iterations, 0)
    assert_allclose(again.x, projection(np.array(model.linear(INPUTS))), atol=1e-5)


def test_an_equinox_model_trains_and_weight_decay_leaves_the_problem_alone():
    model, losses = train_equinox(InEquinox())
    assert losses[-1] < losses[0] / 100
    assert not jax.tree.leaves(model.project)


@pytest.mark.parametrize(("kind", "train"), [(InNNX, train_nnx), (InEquinox, train_equinox)])
def test_with_steps_the_policy_trains_with_the_model(kind, train):
    before = [np.array(weights) for weights in jax.tree.leaves(uq.load_solver("default"))]
    model, losses = train(kind(steps=3))
    assert losses[-1] < losses[0] / 20
    solver = model.project.solver
    assert max(abs(a - b).max() for a, b in zip(jax.tree.leaves(solver), before, strict=True)) > 0.1
    jax.tree.map(assert_array_equal, jax.tree.leaves(uq.load_solver("default")), before)


def test_any_array_may_be_batched_or_shared():
    qp, random = mixed(0, infeasible=True), np.random.default_rng(0)
    q, penalty = random.normal(size=(2, 3, 8)), random.uniform(1, 2, (2, 3, 9))
    solutions = uq.QPLayer(qp, eps_abs=1e-9, penalty=5)(q=q, b=[1, 2], penalty=penalty)
    for index in np.ndindex(2, 3):
        expected = oracle(qp.replace(q=q[index], b=[1, 2]), penalty[index])
        assert_allclose(solutions.x[index], expected, atol=1e-6)


def test_a_scan_carries_the_warm_start_from_a_cold_one():
    layer = uq.QPLayer(simplex())

    def step(last, scores):
        solution = layer(q=-scores, warm_start=last)
        return solution, solution

    def path(scores):
        solutions = jax.lax.scan(step, layer.cold_start(), jnp.stack([scores, scores]))[1]
        return solutions.x, solutions.iterations

    jacobians, iterations = jax.jacrev(path, has_aux=True)(np.array([0.9, 0.5, -1]))
    assert iterations[0] > iterations[1] == 0
    assert_allclose(jacobians, [[[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]]] * 2, atol=1e-9)


def test_layers_compare_by_content_so_a_model_can_be_restored():
    structure = jax.tree.structure
    assert structure(eqx.filter_eval_shape(InEquinox)) == structure(InEquinox())
    assert nnx.graphdef(nnx.eval_shape(InNNX)) == nnx.graphdef(InNNX())
    assert structure(InEquinox(smoothing=0.1)) != structure(InEquinox(smoothing=0.2))
    assert structure(uq.QPLayer(simplex().replace(b=2))) != structure(uq.QPLayer(simplex()))


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda qp: uq.QPLayer(uq.stack([qp])), TypeError, "takes one QP"),
        (lambda qp: uq.QPLayer(qp, q=qp.q), TypeError, "takes no 'q' here"),
        (lambda qp: uq.QPLayer(qp, steps=3, smoothing=0.1), TypeError, "with steps takes no"),
        (lambda qp: uq.QPLayer(qp, steps=0), ValueError, "steps is 0"),
        (lambda qp: uq.QPLayer(qp, smoothing=-1)(), ValueError, "smoothing is -1"),
        (lambda qp: uq.QPLayer(qp)(c=qp.q), TypeError, "takes no 'c' here. It takes P, q"),
        (lambda qp: uq.QPLayer(qp)(q=np.ones((5, 4))), ValueError, r"q has shape \(5, 4\)"),
        (lambda qp: uq.QPLayer(qp)(q=np.ones((5, 3)), b=np.ones((4, 1))), ValueError, "b has"),
        (jax.jit(uq.QPLayer), ValueError, "holds constants"),
    ],
)
def test_misuse_is_explained(use, error, message):
    with pytest.raises(error, match=message):
        use(simplex())
