"""An optimal control problem as a staged program, by multiple shooting."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from unrolled_qp.definitions.constants import FAR
from unrolled_qp.nonlinear.control.trajectory import Guess
from unrolled_qp.nonlinear.model import checks
from unrolled_qp.nonlinear.model.blocks import Block, Function
from unrolled_qp.nonlinear.model.staged import Layout, StagedModel
from unrolled_qp.problem.standard import Range

if TYPE_CHECKING:
    from unrolled_qp.nonlinear.control.optimal_control import OptimalControl

# The check on the result of each of the caller's functions: those of (x, u), and those of x.
_STAGE_CHECKS = {
    "dynamics": checks.next_state,
    "cost": checks.cost_of,
    "residuals": checks.rows_of,
    "constraints": checks.rows_of,
}
_STATE_CHECKS = {
    "terminal_cost": checks.cost_of,
    "terminal_residuals": checks.rows_of,
    "state_constraints": checks.rows_of,
    "terminal_constraints": checks.rows_of,
    "terminal_equalities": checks.rows_of,
}
CHECKS = _STAGE_CHECKS | _STATE_CHECKS


class Instance(NamedTuple):
    """The data that changes from one solve to the next."""

    state: Float[Array, " states"]
    parameters: Any
    schedule: Any

    def at(self, time: int | slice) -> Any:
        """That part of the schedule."""
        return jax.tree.map(lambda array: jnp.asarray(array)[time], self.schedule)


def stage_bounds(control: "OptimalControl", name: str, size: int, dtype: np.dtype) -> Range:
    """`input_bounds` or `state_bounds`, with one row for each stage."""
    names = f"{name}[0]", f"{name}[1]"
    return checks.bounds(names, getattr(control, name), (control.horizon, size), dtype)


def layout_of(control: "OptimalControl", instance: Instance) -> Layout:
    n, functions = instance.state.size, _functions_at(control, instance, instance.at(0))
    z = jax.ShapeDtypeStruct((n + control.inputs,), instance.state.dtype)
    names = "constraints", "state_constraints", "terminal_constraints", "terminal_equalities"
    mixed, of_state, last, equalities = (jax.eval_shape(functions[name], z).size for name in names)
    return Layout(control.horizon, n, control.inputs, mixed + of_state, of_state + last, equalities)


def transcribe(control: "OptimalControl", instance: Instance) -> StagedModel:
    """The program in x_0, u_0, ..., x_T, where equal bounds fix x_0 at the given state."""
    state, T = jnp.asarray(instance.state), control.horizon
    at_end = _functions_at(control, instance, instance.at(T))

    def stage(z: Array, own: Any) -> tuple[Array, ...]:
        is_later, f = own[0], _functions_at(control, instance, own[1])
        # The initial state is fixed, so its state constraints count as satisfied.
        later_state = jnp.where(is_later, z, jax.lax.stop_gradient(z))
        of_state = jnp.where(is_later, f["state_constraints"](later_state), -1)
        rows = jnp.append(f["constraints"](z), of_state)
        return f["cost"](z), f["residuals"](z), rows, f["dynamics"](z)

    def end(x: Array) -> tuple[Array, ...]:
        rows = jnp.append(at_end["state_constraints"](x), at_end["terminal_constraints"](x))
        costs = at_end["terminal_cost"](x), at_end["terminal_residuals"](x)
        return *costs, rows, at_end["terminal_equalities"](x)

    by_stage = np.arange(T) > 0, instance.at(slice(T))
    one = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[1:], array.dtype), by_stage)
    each = Block(stage, jax.ShapeDtypeStruct((state.size + control.inputs,), state.dtype), one)
    last = Block(end, state)
    layout = Layout(
        T, state.size, control.inputs, each.inequalities, last.inequalities, last.equalities
    )

    stage_weights = checks.penalty_weights(
        "penalty", control.penalty, (T, each.inequalities), state.dtype
    )
    # The last state's `state_constraints` take the weights of the last stage's.
    mixed = each.inequalities - jax.eval_shape(at_end["state_constraints"], state).size
    soft = jnp.append(stage_weights, stage_weights[-1, mixed:])
    inequalities = T * each.inequalities + last.inequalities
    hard = inequalities + T * state.size + last.equalities - soft.size
    penalty = jnp.pad(soft, (0, hard), constant_values=FAR)

    box = jax.tree.map(
        lambda inputs, states: jnp.append(state, jnp.hstack([inputs, states])),
        stage_bounds(control, "input_bounds", control.inputs, state.dtype),
        stage_bounds(control, "state_bounds", state.size, state.dtype),
    )
    return StagedModel(box, penalty, inequalities, each, last, layout, by_stage)


def _functions_at(control: "OptimalControl", instance: Instance, now: Any) -> dict[str, Function]:
    """The caller's functions at one entry of the schedule, each as a function of z = (x, u)."""
    n = instance.state.size
    extras = [extra for extra in (instance.parameters, now) if extra is not None]

    def of_joined(name: str, check: Function) -> Function:
        function = functools.partial(check, name, getattr(control, name))
        if name in _STATE_CHECKS:
            return lambda z: function(z[:n], *extras)
        return lambda z: function(z[:n], z[n:], *extras)

    return {name: of_joined(name, check) for name, check in CHECKS.items()}


def raise_invalid(control: "OptimalControl", instance: Instance, guess: Guess) -> None:
    """Says what is wrong with concrete data on which SQP ended `INVALID`."""
    model = transcribe(control, instance)
    x = model.box.clip(guess.as_start(model.layout, instance.state).x)
    if not np.isfinite(x).all():
        raise ValueError("warm_start is not finite. Give finite states and inputs.")
    stages, last = model.layout.split_variables(x)
    for time, z in enumerate([*stages, last]):
        functions = _functions_at(control, instance, instance.at(time))
        names = [*_STAGE_CHECKS, *["state_constraints"] * (time > 0)]
        used = {
            name: functions[name] for name in (names if time < control.horizon else _STATE_CHECKS)
        }
        checks.raise_not_finite(used, z, f"stage {time} of the first guess")
