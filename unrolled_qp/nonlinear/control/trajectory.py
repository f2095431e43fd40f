"""The result of optimal control, and warm starts from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from unrolled_qp.nonlinear.model import checks
from unrolled_qp.nonlinear.model.staged import Layout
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


class Guess(NamedTuple):
    """Any kind of warm start in one form, so that all of them share a compiled program."""

    states: Float[Array, "horizon+1 states"]
    inputs: Float[Array, "horizon inputs"]
    multipliers: _Multipliers
    status: Int32[Array, ""]  # of the result that it comes from

    @classmethod
    def of(cls, result: Trajectory) -> "Guess":
        own = vars(result)  # Equinox makes each attribute slow to read
        return cls(own["states"], own["inputs"], own["_multipliers"], own["status"])

    @classmethod
    def without_multipliers(cls, layout: Layout, state: Array, pair: Any) -> "Guess":
        """From `(states, inputs)`. None stands for the initial state throughout, and no inputs."""
        if pair is not None and not (isinstance(pair, tuple) and len(pair) == 2):
            raise TypeError("warm_start takes an earlier result, or a tuple (states, inputs).")
        states, inputs = _by_time(layout, state.dtype, *(pair or (state, 0)))
        rows, last_rows = (jnp.zeros(shape, state.dtype) for shape in layout.row_shapes)
        multipliers = _Multipliers(rows, jnp.zeros_like(states), jnp.zeros_like(inputs), last_rows)
        return cls(states, inputs, multipliers, jnp.int32(Status.MAX_ITER))

    def shifted(self) -> "Guess":
        return jax.tree.map(lambda part: shift_one_stage(part) if part.ndim == 2 else part, self)

    def as_start(self, layout: Layout, state: Array) -> Point:
        def flat(*pair: Any) -> Array:
            states, inputs = _by_time(layout, state.dtype, *pair)
            return jnp.append(jnp.hstack([states[:-1], inputs]), states[-1])

        x, (rows, on_states, on_inputs, last_rows) = (
            flat(self.states, self.inputs),
            self.multipliers,
        )
        if (rows.shape, last_rows.shape) != layout.row_shapes:
            raise ValueError("warm_start has other constraints. Give its (states, inputs) alone.")
        v = layout.join_rows(rows, last_rows).astype(x.dtype)
        cold = Point(flat(state, 0), jnp.zeros_like(v), jnp.zeros_like(x))
        return select(self.status != Status.INVALID, Point(x, v, flat(on_states, on_inputs)), cold)


def _by_time(layout: Layout, dtype: Any, states: Any, inputs: Any) -> tuple[Array, Array]:
    return (
        checks.shaped("warm_start's states", states, (layout.horizon + 1, layout.states), dtype),
        checks.shaped("warm_start's inputs", inputs, (layout.horizon, layout.inputs), dtype),
    )
