"""Optimal control, once or with a receding horizon."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from unrolled_qp.nonlinear.control.trajectory import Guess, Trajectory, trajectory_of
from unrolled_qp.nonlinear.control.transcription import (
    CHECKS,
    Instance,
    layout_of,
    raise_invalid,
    transcribe,
)
from unrolled_qp.nonlinear.model import checks
from unrolled_qp.nonlinear.model.blocks import Function
from unrolled_qp.nonlinear.sqp import driver
from unrolled_qp.nonlinear.sqp.options import Flattened, Options, QPSolver
from unrolled_qp.problem import integers
from unrolled_qp.problem.branching import select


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
        checks.require_functions(1, **{name: getattr(self, name) for name in CHECKS})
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
        if driver.is_known_invalid(trajectory):
            raise_invalid(self, instance, guess.shifted() if shifts else guess)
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
    model = transcribe(control, instance)
    start = guess.as_start(model.layout, instance.state)
    return trajectory_of(model.layout, *driver.run(model, start, options))


def _guess_from(control: OptimalControl, instance: Instance, pair: Any) -> Guess:
    return Guess.without_multipliers(layout_of(control, instance), instance.state, pair)
