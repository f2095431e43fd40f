"""From the arguments of `train` to the way in which it updates the weights."""

import contextlib
from typing import Any

import jax
import numpy as np

from unrolled_qp.engine.status.tolerance import default_tolerances
from unrolled_qp.learn import loss_names, losses
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.learn.measure import Measure
from unrolled_qp.learn.reinforcement.rounds import ALGORITHMS, Rounds
from unrolled_qp.learn.training import in_kernel
from unrolled_qp.learn.training.gradients import ESTIMATORS
from unrolled_qp.learn.training.in_kernel import KernelDescent
from unrolled_qp.learn.training.objectives import trained_part
from unrolled_qp.learn.training.optimisers import Rate, checked_rate, require_optimiser
from unrolled_qp.learn.training.updates import Descent
from unrolled_qp.policies.actor import Actor
from unrolled_qp.policies.base import TrainingDefaults
from unrolled_qp.problem import integers
from unrolled_qp.solvers.solver import Solver
from unrolled_qp.solvers.start import is_own

Plan = Descent | KernelDescent | Rounds

_IN_KERNEL = {
    "loss": in_kernel.LOSS,
    "learning_rate": in_kernel.LEARNING_RATE,
    "batch_size": in_kernel.BATCH_SIZE,
    "depth": None,
    "steps": None,
}
_OWN_START_RATE = 0.003
_PAC_BAYES_DEFAULTS = TrainingDefaults("log-residual", gradient="backprop", learning_rate=0.3)


def settings_for(start: Solver, given: dict[str, Any], suits_kernel: bool) -> dict[str, Any]:
    """For the kernel's loss, `depth` and `steps` stay None unless they are given."""
    if not jax.tree.leaves(start):
        raise ValueError(
            'This solver has no weights to train. Give one like "fast/svm" or None, or use tune.'
        )
    defaults = start.policy.training_defaults
    if start.posterior:
        defaults = _PAC_BAYES_DEFAULTS._replace(depth=defaults.depth)
    elif is_own(start.start) and jax.tree.leaves(start.start):  # too many to perturb
        defaults = defaults._replace(gradient="backprop", learning_rate=_OWN_START_RATE)
    given = {name: value for name, value in given.items() if value is not None}
    settings: dict[str, Any] = defaults._asdict() | {"steps": 3000, "batch_size": 16} | given
    suits_kernel &= (settings["gradient"], settings["dtype"]) == ("smoothed", "float64")
    if suits_kernel and given.get("loss", in_kernel.LOSS) == in_kernel.LOSS:
        settings |= _IN_KERNEL | given
    elif settings["loss"] == in_kernel.LOSS:
        raise ValueError(
            f"The loss {in_kernel.LOSS!r} is measured in the C++ kernel. It needs that kernel, the "
            "fast policy without a back end or a start of your own, the smoothed gradient and "
            "float64. Leave loss out, or give another."
        )
    for name in ("depth", "steps", "batch_size"):
        if settings[name] is not None:
            settings[name] = integers.positive(name, settings[name])
    takes_rewards = isinstance(start.policy, Actor) and not start.posterior
    gradient, known = settings["gradient"], [*ESTIMATORS, *(ALGORITHMS if takes_rewards else ())]
    if gradient not in known:
        raise ValueError(f"gradient is {gradient!r}. For this solver, give one of {known}.")
    if gradient in ALGORITHMS and "loss" in given:
        raise ValueError(
            f"{gradient!r} learns from the policy's reward, and takes no loss. Leave loss out, or "
            f"give a gradient from {list(ESTIMATORS)}."
        )
    rate = checked_rate(settings["learning_rate"])
    if gradient in ALGORITHMS and (callable(rate) or "optimizer" in given):
        raise ValueError(
            f"{gradient!r} has optimisers of its own. Give learning_rate as a number and no "
            f"optimizer, or give a gradient from {list(ESTIMATORS)}."
        )
    if "optimizer" in given:
        if "learning_rate" in given:
            raise ValueError("An optimizer has its own learning rate. Leave learning_rate out.")
        require_optimiser(given["optimizer"], trained_part(start))
    return settings | {"learning_rate": rate}


def precision_of(dtype: Any) -> np.dtype:
    names = "float32", "float64"
    with contextlib.suppress(TypeError, ValueError):
        is_type = isinstance(dtype, type | np.dtype)
        if (name := np.dtype(dtype).name if is_type else dtype) in names:
            return np.dtype(name)
    raise ValueError(f'dtype is {dtype!r}. Give "float32" or "float64".')


def tolerances_for(dtype: str, eps_abs: float | None) -> tuple[float, float]:
    usual, eps_rel = default_tolerances(np.dtype(dtype))
    return usual if eps_abs is None else float(eps_abs), eps_rel


def chosen_from_data(
    settings: dict[str, Any], start: Solver, groups: list[Examples], eps_abs: float | None
) -> dict[str, Any]:
    """Fills in what `settings_for` has left open."""
    eps_abs, chosen = tolerances_for(settings["dtype"], eps_abs)[0], dict(settings)
    if settings["depth"] is None:
        chosen["depth"] = in_kernel.depth_for(start, groups, eps_abs)
    if settings["steps"] is None:
        chosen["steps"] = in_kernel.updates_for(start, groups, eps_abs, settings["batch_size"])
    return chosen


def plan_for(
    start: Solver,
    eps_abs: float | None,
    *,
    loss: str | losses.Loss,
    depth: int,
    gradient: str,
    learning_rate: Rate,
    steps: int,
    batch_size: int,
    dtype: str,
    optimizer: Any = None,
) -> Plan:
    tolerances = tolerances_for(dtype, eps_abs)
    if loss == in_kernel.LOSS:
        return KernelDescent(steps, batch_size, learning_rate, depth, tolerances[0], optimizer)
    if gradient in ALGORITHMS:
        assert not callable(learning_rate)
        algorithm = ALGORITHMS[gradient](steps, learning_rate)
        return Rounds(steps, batch_size, algorithm, depth, tolerances)
    minimises_bound = start.posterior is not None
    measure = Measure(loss_names.resolve(loss, is_bounded=minimises_bound), depth)
    is_on_cpu = jax.default_backend() == "cpu"
    how = learning_rate, gradient, measure, minimises_bound, is_on_cpu, optimizer
    return Descent(steps, batch_size, *how)
