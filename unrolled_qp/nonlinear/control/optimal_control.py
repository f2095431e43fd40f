"""Optimal control, transcribed by multiple shooting into a staged program that SQP solves."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from unrolled_qp.definitions.constants import FAR
from unrolled_qp.nonlinear.control.trajectory import Guess, Trajectory, trajectory_of
from unrolled_qp.nonlinear.model import checks
from unrolled_qp.nonlinear.model.blocks import Block, Function
from unrolled_qp.nonlinear.model.staged import Layout, StagedModel
from unrolled_qp.nonlinear.sqp import driver
from unrolled_qp.nonlinear.sqp.options import Flattened, Options, QPSolver
from unrolled_qp.problem import integers
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.standard import Range
from unrolled_qp.problem.tracing import is_traced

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
_CHECKS = _STAGE_CHECKS | _STATE_CHECKS


class Instance(NamedTuple):
    """The data that changes from one solve to the next."""

    state: Float[Array, " states"]
    parameters: Any
    schedule: Any

    def at(self, time: int | slice) -> Any:
        """That part of the schedule."""
        return jax.tree.map(lambda array: jnp.asarray(array)[time], self.schedule)


@dataclasses.dataclass(frozen=True, eq=False)
class OptimalControl:
    """Minimises the sum of `cost(x, u)` and `terminal_cost(x)`, where `x' = dynamics(x, u)`.

    Time and memory are linear in the horizon. The functions are traced once for each object, so
    pass whatever changes between calls in `parameters` or `schedule`.

    Attributes:
        dynamics: `dynamics(x, u)` gives the next state.
        cost: `cost(x, u)` is the cost of each stage, from the initial state on.
        horizon: The number of stages.
        inputs: The length of the input vector u.
        terminal_cost: `terminal_cost(x)` is the cost of the last state.
        constraints: `constraints(x, u) <= 0` at each stage.
        state_constraints: `state_constraints(x) <= 0` at each state but the initial one.
        terminal_constraints: `terminal_constraints(x) <= 0` at the last state.
        terminal_equalities: `terminal_equalities(x) = 0` at the last state.
        input_bounds: `(lower, upper)`, each None, a number, a vector or one vector for each stage.
            Bounds are never violated.
        state_bounds: Likewise, for each state but the initial one.
        penalty: Makes `constraints` and `state_constraints` soft, adding `penalty * violation` to
            the cost. It is a number, one for each of their rows, or such a vector for each stage.
            `inf` keeps a row hard.
        residuals: `residuals(x, u)` is a vector whose squares add to each stage's cost, for
            `hessian="gauss-newton"`. With it, `cost` may be left out.
        terminal_residuals: `terminal_residuals(x)` likewise adds to the last state's cost.
    """

    dynamics: Function
    cost: Function | None = None
    _: dataclasses.KW_ONLY
    horizon: int
    inputs: int
    terminal_cost: Function | None = None
    constraints: Function | None = None
    state_constraints: Function | None = None
    terminal_constraints: Function | None = None
    terminal_equalities: Function | None = None
    input_bounds: tuple[Any, Any] = (None, None)
    state_bounds: tuple[Any, Any] = (None, None)
    penalty: Any = None
    residuals: Function | None = None
    terminal_residuals: Function | None = None

    def __post_init__(self) -> None:
        integers.positive("horizon", self.horizon)
        integers.positive("inputs", self.inputs)
        checks.require_cost("cost", self.cost, self.residuals)
        checks.require_functions(1, **{name: getattr(self, name) for name in _CHECKS})
        for name in ("input_bounds", "state_bounds"):
            if not isinstance(pair := getattr(self, name), tuple | list) or len(pair) != 2:
                raise ValueError(f"{name} is {pair!r}. Give a pair: (lower, upper).")

    def solve(
        self,
        state: Any,
        parameters: Any = None,
        schedule: Any = None,
        *,
        solver: QPSolver = None,
        eps_abs: Any = None,
        eps_rel: Any = None,
        max_iter: Any = 200,
        hessian: str = "exact",
        warm_start: Trajectory | tuple[Any, Any] | None = None,
        key: PRNGKeyArray | None = None,
        record: bool = False,
        time_limit: Any = None,
        real_time: bool = False,
    ) -> Trajectory:
        """A locally optimal trajectory from `state`. The keywords are those of `sqp`.

        It is differentiable in the state, the parameters, the schedule, the bounds and any arrays
        that the functions close over.

        Args:
            state: The initial state.
            parameters: A pytree that every function gets as a further argument.
            schedule: A pytree of arrays with a first axis of `horizon + 1`. Every function gets
                the entry of its time as its last argument.
            warm_start: An earlier result, or a guess `(states, inputs)`. By default it is
                the initial state at every stage, with zero inputs.
            real_time: Whether to take the full step of a single QP, and end with `MAX_ITER`.
        """
        given = solver, eps_abs, eps_rel, max_iter, hessian, key, record, time_limit, real_time
        return self._plan(state, parameters, schedule, warm_start, False, given)

    def step(
        self,
        state: Any,
        last: Trajectory | None,
        parameters: Any = None,
        schedule: Any = None,
        *,
        solver: QPSolver = None,
        eps_abs: Any = None,
        eps_rel: Any = None,
        max_iter: Any = 200,
        hessian: str = "exact",
        key: PRNGKeyArray | None = None,
        record: bool = False,
        time_limit: Any = None,
        real_time: bool = False,
    ) -> Trajectory:
        """The receding-horizon step: `solve`, warm started from `last` shifted by one stage.

        Apply the result's `inputs[0]`. `real_time`, `time_limit` or a small `max_iter` bounds the
        time that a step takes.
        """
        if not isinstance(last, Trajectory | None):
            raise TypeError(f"last is a {type(last).__name__}. Give the last result, or None.")
        given = solver, eps_abs, eps_rel, max_iter, hessian, key, record, time_limit, real_time
        return self._plan(state, parameters, schedule, last, last is not None, given)

    def _plan(
        self,
        state: Any,
        parameters: Any,
        schedule: Any,
        warm_start: Any,
        shifts: bool,
        options: Any,
    ) -> Trajectory:
        state = checks.start_vector("state", state)
        for leaf in jax.tree.leaves(schedule):
            if np.shape(leaf)[:1] != (self.horizon + 1,):
                raise ValueError(
                    f"schedule holds shape {np.shape(leaf)}. Give arrays with a first axis of "
                    f"{self.horizon + 1}: one entry for each stage, and one for the last state."
                )
        instance = Instance(state, parameters, schedule)
        if isinstance(warm_start, Trajectory):
            guess = Guess.of(warm_start)
        else:
            guess = self._guess(instance, warm_start)
        trajectory = self._compiled(
            instance, guess, np.bool_(shifts), Flattened.of(state.dtype, *options)
        )
        status = trajectory.status  # NumPy reads it several times as fast as `int` does
        if not is_traced(status) and np.asarray(status).item() == Status.INVALID:
            _raise_invalid(self, instance, guess.shifted() if shifts else guess)
        return trajectory

    @functools.cached_property
    def _guess(self) -> Function:
        return jax.jit(functools.partial(_guess_from, self))

    @functools.cached_property
    def _compiled(self) -> Function:
        def plan(instance: Instance, guess: Guess, shifts: Array, given: Flattened) -> Trajectory:
            return _optimise(
                self, instance, select(shifts, guess.shifted(), guess), given.options()
            )

        return jax.jit(plan)


def find_trajectory(
    control: OptimalControl, instance: Instance, pair: Any, options: Options
) -> Trajectory:
    """`OptimalControl.solve` from `(states, inputs)`, without its checks, for use under `jit`."""
    return _optimise(control, instance, _guess_from(control, instance, pair), options)


def _optimise(
    control: OptimalControl, instance: Instance, guess: Guess, options: Options
) -> Trajectory:
    model = _transcribe(control, instance)
    start = guess.as_start(model.layout, instance.state)
    return trajectory_of(model.layout, *driver.run(model, start, options))


def _guess_from(control: OptimalControl, instance: Instance, pair: Any) -> Guess:
    return Guess.without_multipliers(_layout_of(control, instance), instance.state, pair)


def stage_bounds(control: OptimalControl, name: str, size: int, dtype: np.dtype) -> Range:
    """`input_bounds` or `state_bounds`, with one row for each stage."""
    names = f"{name}[0]", f"{name}[1]"
    return checks.bounds(names, getattr(control, name), (control.horizon, size), dtype)


def _layout_of(control: OptimalControl, instance: Instance) -> Layout:
    n, functions = instance.state.size, _functions_at(control, instance, instance.at(0))
    z = jax.ShapeDtypeStruct((n + control.inputs,), instance.state.dtype)
    names = "constraints", "state_constraints", "terminal_constraints", "terminal_equalities"
    mixed, of_state, last, equalities = (jax.eval_shape(functions[name], z).size for name in names)
    return Layout(control.horizon, n, control.inputs, mixed + of_state, of_state + last, equalities)


def _transcribe(control: OptimalControl, instance: Instance) -> StagedModel:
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


def _functions_at(control: OptimalControl, instance: Instance, now: Any) -> dict[str, Function]:
    """The caller's functions at one entry of the schedule, each as a function of z = (x, u)."""
    n = instance.state.size
    extras = [extra for extra in (instance.parameters, now) if extra is not None]

    def of_joined(name: str, check: Function) -> Function:
        function = functools.partial(check, name, getattr(control, name))
        if name in _STATE_CHECKS:
            return lambda z: function(z[:n], *extras)
        return lambda z: function(z[:n], z[n:], *extras)

    return {name: of_joined(name, check) for name, check in _CHECKS.items()}


def _raise_invalid(control: OptimalControl, instance: Instance, guess: Guess) -> None:
    """Says what is wrong with concrete data on which `find_trajectory` ended `INVALID`."""
    model = _transcribe(control, instance)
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
