"""The result of optimal control, and warm starts from it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from unrolled_qp.nonlinear.model import checks
from unrolled_qp.nonlinear.model.staged import Layout, StagedModel
from unrolled_qp.nonlinear.sqp.driver import Outcome
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Point


class _Multipliers(NamedTuple):
    rows: Float[Array, "*batch horizon k"]
    states: Float[Array, "*batch horizon+1 states"]
    inputs: Float[Array, "*batch horizon inputs"]
    last_rows: Float[Array, "*batch l"]


class Trajectory(Outcome):
    """States and inputs. The other fields, and `subproblems()`, are those of an `SQPSolution`.

    `violation` includes the dynamics: until the status is `SOLVED` or `RELAXED`, the states need
    not be those that the inputs lead to.

    Attributes:
        states: The initial state, and the state after each stage.
        inputs: The input of each stage.
    """

    states: Float[Array, "*batch horizon+1 states"]
    inputs: Float[Array, "*batch horizon inputs"]
    _multipliers: _Multipliers = eqx.field(repr=False)


def trajectory_of(layout: Layout, point: Point, outcome: dict[str, Any]) -> Trajectory:
    def by_time(vector: Array) -> tuple[Array, Array]:
        stages, last = layout.split_variables(vector)
        return jnp.vstack([stages[:, : layout.states], last]), stages[:, layout.states :]

    (states, inputs), (rows, last_rows) = by_time(point.x), layout.split_rows(point.v)
    multipliers = _Multipliers(rows, *by_time(point.z_box), last_rows)
    return Trajectory(**outcome, states=states, inputs=inputs, _multipliers=multipliers)


def simulate(dynamics: Callable[..., Array], start: Array, inputs: Array) -> Float[Array, "time n"]:
    """The initial state, and the state after each input."""

    def step(state: Array, input: Array) -> Any:
        return (following := dynamics(state, input)), following

    return jnp.vstack([start, lax.scan(step, start, inputs)[1]])


def shift_one_stage(by_time: Array) -> Array:
    """Drops the first stage, and repeats the last."""
    return jnp.concatenate([by_time[1:], by_time[-1:]])


@jax.jit
def shifted(last: Trajectory) -> Trajectory:
    *by_time, last_rows = last._multipliers
    rows, states, inputs = map(shift_one_stage, by_time)
    return dataclasses.replace(
        last,
        states=shift_one_stage(last.states),
        inputs=shift_one_stage(last.inputs),
        _multipliers=_Multipliers(rows, states, inputs, last_rows),
        _record=None,
    )


def start_from(model: StagedModel, state: Array, warm_start: Any) -> Point:
    layout = model.layout
    shapes = (layout.horizon + 1, layout.states), (layout.horizon, layout.inputs)

    def flat(*pair: Any) -> Array:
        states, inputs = (
            checks.shaped(f"warm_start's {name}", array, shape, state.dtype)
            for name, array, shape in zip(("states", "inputs"), pair, shapes, strict=True)
        )
        return jnp.append(jnp.hstack([states[:-1], inputs]), states[-1])

    cold = Point(flat(state, 0), jnp.zeros_like(model.penalty), flat(0, 0))
    if warm_start is None:
        return cold
    if isinstance(warm_start, tuple) and len(warm_start) == 2:
        return dataclasses.replace(cold, x=flat(*warm_start))
    if not isinstance(warm_start, Trajectory):
        raise TypeError("warm_start takes an earlier result, or a tuple (states, inputs).")

    x = flat(warm_start.states, warm_start.inputs)
    rows, on_states, on_inputs, last_rows = warm_start._multipliers
    if (rows.shape, last_rows.shape) != tuple(v.shape for v in layout.split_rows(cold.v)):
        raise ValueError("warm_start has other constraints. Give its (states, inputs) alone.")
    warm = Point(x, layout.join_rows(rows, last_rows).astype(x.dtype), flat(on_states, on_inputs))
    return select(warm_start.status != Status.INVALID, warm, cold)
