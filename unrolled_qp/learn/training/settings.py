"""From the arguments of `train` to the way in which it updates the weights."""

from typing import Any

import jax
import numpy as np

from unrolled_qp.engine.status.termination import default_tolerances
from unrolled_qp.learn import losses
from unrolled_qp.learn.measure import Measure
from unrolled_qp.learn.reinforcement.rounds import ALGORITHMS, Rounds
from unrolled_qp.learn.training.gradients import ESTIMATORS
from unrolled_qp.learn.training.updates import Descent
from unrolled_qp.policies.actor import Actor
from unrolled_qp.policies.base import TrainingDefaults
from unrolled_qp.problem import integers
from unrolled_qp.solvers.solver import Solver

Plan = Descent | Rounds

_PAC_BAYES_DEFAULTS = TrainingDefaults("log-residual", gradient="backprop", learning_rate=0.3)


def settings_for(start: Solver, given: dict[str, Any]) -> dict[str, Any]:
    if not jax.tree.leaves(start):
        raise ValueError(
            'This solver has no weights to train. Give one like "fast/svm" or None, or use tune.'
        )
    defaults = start.policy.training_defaults
    if start.posterior:
        defaults = _PAC_BAYES_DEFAULTS._replace(depth=defaults.depth)
    settings = defaults._asdict() | {name: v for name, v in given.items() if v is not None}
    depth, rate = integers.positive("depth", settings["depth"]), settings["learning_rate"]
    takes_rewards = isinstance(start.policy, Actor) and not start.posterior
    gradient, known = settings["gradient"], [*ESTIMATORS, *(ALGORITHMS if takes_rewards else ())]
    if gradient not in known:
        raise ValueError(f"gradient is {gradient!r}. For this solver, give one of {known}.")
    if gradient in ALGORITHMS and given["loss"] is not None:
        raise ValueError(
            f"{gradient!r} learns from the policy's reward, and takes no loss. Leave loss out, or "
            f"give a gradient from {list(ESTIMATORS)}."
        )
    if not 0 < rate < np.inf:
        raise ValueError(f"learning_rate is {rate}. Give a positive number.")
    return settings | {"depth": depth, "learning_rate": float(rate)}


def plan_for(
    start: Solver,
    eps_abs: float | None,
    *,
    loss: str | losses.Loss,
    depth: int,
    gradient: str,
    learning_rate: float,
    steps: int,
    batch_size: int,
) -> Plan:
    if gradient in ALGORITHMS:
        usual, eps_rel = default_tolerances(np.float64)
        tolerances = usual if eps_abs is None else float(eps_abs), eps_rel
        algorithm = ALGORITHMS[gradient](steps, learning_rate)
        return Rounds(steps, batch_size, algorithm, depth, tolerances)
    minimises_bound = start.posterior is not None
    measure = Measure(losses.resolve(loss, is_bounded=minimises_bound), depth)
    return Descent(steps, batch_size, learning_rate, gradient, measure, minimises_bound)
