"""One update of the weights, down the gradient of a loss on the unrolled steps."""

import dataclasses

import jax
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from unrolled_qp.engine import arguments, programs
from unrolled_qp.engine.solver import Solver
from unrolled_qp.learn import objectives
from unrolled_qp.learn.dataset import Sample
from unrolled_qp.learn.gradients import ESTIMATORS
from unrolled_qp.learn.measure import Measure
from unrolled_qp.learn.objectives import trained_part, with_trained_part
from unrolled_qp.learn.path import needs_reference
from unrolled_qp.problem.qp import QP


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Descent:
    """How `train` updates weights from a loss."""

    steps: int
    batch_size: int
    learning_rate: float
    gradient: str
    loss: Measure
    is_on_the_bound: bool

    @property
    def optimiser(self) -> optax.GradientTransformation:
        schedule = optax.linear_schedule(self.learning_rate, self.learning_rate / 50, self.steps)
        if self.is_on_the_bound:
            # Adam would move each weight alike, useful or not, and the divergence counts them all.
            return optax.chain(optax.normalize_by_update_norm(), optax.sgd(schedule))
        return optax.chain(optax.clip_by_global_norm(1), optax.adam(schedule))

    def needs_reference(self, problems: QP) -> bool:
        return needs_reference(self.loss.function, problems, self.loss.depth)

    def first_memory(self, solver: Solver, seed: int) -> optax.OptState:
        return self.optimiser.init(trained_part(solver))

    def update(
        self, solver: Solver, memory: optax.OptState, sample: Sample
    ) -> tuple[Solver, optax.OptState, Float[Array, ""]]:
        return programs.call(_update, self, solver, memory, sample)


def _update(
    plan: Descent, solver: Solver, optimiser: optax.OptState, sample: Sample
) -> tuple[Solver, optax.OptState, Float[Array, ""]]:
    weights, rebuild = ravel_pytree(trained_part(solver))
    chosen, key = sample.chosen(), jax.random.key(sample.seed)
    draws = arguments.keys_for(solver, jax.random.fold_in(key, 1), sample.members.shape)

    def solver_with(weights: Array) -> Solver:
        return with_trained_part(solver, rebuild(weights))

    def each_loss(weights: Array) -> Array:
        return jax.vmap(plan.loss.of_one)(jax.vmap(solver_with)(weights), chosen, draws)

    loss, gradient = ESTIMATORS[plan.gradient](each_loss, weights, plan.batch_size, key)
    gradient += jax.grad(lambda w: objectives.regulariser(solver_with(w), sample.problems_in_all))(
        weights
    )
    changes, optimiser = plan.optimiser.update(rebuild(gradient), optimiser)
    return (
        with_trained_part(solver, optax.apply_updates(rebuild(weights), changes)),
        optimiser,
        loss,
    )
