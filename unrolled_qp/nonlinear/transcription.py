"""From an optimal control problem to a program in stages, by multiple shooting."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from unrolled_qp.nonlinear import checks, driver
from unrolled_qp.nonlinear.blocks import Block, Function
from unrolled_qp.nonlinear.staged import Layout, StagedModel
from unrolled_qp.nonlinear.trajectory import Trajectory, start_from, trajectory_of
from unrolled_qp.problem.standard import FAR, Range

if TYPE_CHECKING:
    from unrolled_qp.nonlinear.control import OptimalControl

_OF_STAGE = {"dynamics": checks.next_state, "cost": checks.cost_of, "constraints": checks.rows_of}
_OF_STATE = {
    "terminal_cost": checks.cost_of,
    "state_constraints": checks.rows_of,
    "terminal_constraints": checks.rows_of,
    "terminal_equalities": checks.rows_of,
}
FUNCTIONS = _OF_STAGE | _OF_STATE


class Situation(NamedTuple):
    """All that changes from one solve to the next."""

    state: Float[Array, " states"]
    parameters: Any
    schedule: Any

    def extras(self, time: Any) -> tuple[Any, ...]:
        now = jax.tree.map(lambda array: jnp.asarray(array)[time], self.schedule)
        return tuple(extra for extra in (self.parameters, now) if extra is not None)


def find_trajectory(
    control: "OptimalControl", situation: Situation, warm_start: Any, options: driver.Options
) -> Trajectory:
    model = _model(control, situation)
    start = start_from(model, situation.state, warm_start)
    return trajectory_of(model.layout, *driver.run(model, start, options))


def raise_invalid(control: "OptimalControl", situation: Situation, warm_start: Any) -> None:
    """Says what is wrong with concrete data on which `find_trajectory` ended `INVALID`."""
    model = _model(control, situation)
    x = model.box.clip(start_from(model, situation.state, warm_start).x)
    if not np.isfinite(x).all():
        raise ValueError("warm_start is not finite. Give finite states and inputs.")
    stages, last = model.layout.split_variables(x)
    for time, z in enumerate([*stages, last]):
        functions = _functions(control, situation, time)
        names = [*_OF_STAGE, *["state_constraints"] * (time > 0)]
        used = {name: functions[name] for name in (names if time < control.horizon else _OF_STATE)}
        checks.raise_not_finite(used, z, f"stage {time} of the first guess")


def limits_of(control: "OptimalControl", name: str, size: int, dtype: np.dtype) -> Range:
    names = f"{name}[0]", f"{name}[1]"
    return checks.limits(names, getattr(control, name), (control.horizon, size), dtype)


def _functions(control: "OptimalControl", situation: Situation, time: Any) -> dict[str, Function]:
    """Each of the caller's functions at one time, as one of x and u joined."""
    n, extras = situation.state.size, situation.extras(time)

    def of_joined(name: str, check: Function) -> Function:
        function = functools.partial(check, name, getattr(control, name))
        if name in _OF_STATE:
            return lambda z: function(z[:n], *extras)
        return lambda z: function(z[:n], z[n:], *extras)

    return {name: of_joined(name, check) for name, check in FUNCTIONS.items()}


def _model(control: "OptimalControl", situation: Situation) -> StagedModel:
    state, T = jnp.asarray(situation.state), control.horizon
    at_end = _functions(control, situation, T)

    def stage(z: Array, time: Array) -> tuple[Array, Array, Array]:
        f = _functions(control, situation, time)
        # Nothing can change the first state, so its own constraints count as met.
        later_state = jnp.where(time > 0, z, jax.lax.stop_gradient(z))
        of_state = jnp.where(time > 0, f["state_constraints"](later_state), -1)
        return f["cost"](z), jnp.append(f["constraints"](z), of_state), f["dynamics"](z)

    def end(x: Array) -> tuple[Array, Array, Array]:
        rows = jnp.append(at_end["state_constraints"](x), at_end["terminal_constraints"](x))
        return at_end["terminal_cost"](x), rows, at_end["terminal_equalities"](x)

    each = Block(stage, jnp.zeros(state.size + control.inputs, state.dtype), jnp.int32(0))
    last = Block(end, jnp.zeros(state.size, state.dtype))
    layout = Layout(T, state.size, control.inputs, each.inequalities, last.inequalities)

    of_stage = checks.prices("penalty", control.penalty, (T, each.inequalities), state.dtype)
    mixed = each.inequalities - jax.eval_shape(at_end["state_constraints"], state).size
    soft = jnp.append(of_stage, of_stage[-1, mixed:])
    inequalities = T * each.inequalities + last.inequalities
    hard = inequalities + T * state.size + last.equalities - soft.size
    penalty = jnp.pad(soft, (0, hard), constant_values=FAR)

    box = jax.tree.map(
        lambda inputs, states: jnp.append(state, jnp.hstack([inputs, states])),
        limits_of(control, "input_bounds", control.inputs, state.dtype),
        limits_of(control, "state_bounds", state.size, state.dtype),
    )
    return StagedModel(box, penalty, inequalities, each, last, layout)
