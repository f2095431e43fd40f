"""Optimal control over a horizon, and the receding-horizon step."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from unrolled_qp.nonlinear import checks, driver
from unrolled_qp.nonlinear.blocks import Function
from unrolled_qp.nonlinear.trajectory import Trajectory, shifted
from unrolled_qp.nonlinear.transcription import FUNCTIONS, Situation, find_trajectory, raise_invalid
from unrolled_qp.problem import integers
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.tracing import is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class OptimalControl:
    """Minimise the sum of `cost(x, u)` and `terminal_cost(x)`, where `x' = dynamics(x, u)`.

    Time and memory are linear in the horizon. The functions are traced once for each object, so
    what changes between calls goes in their `parameters` or `schedule`.

    Attributes:
        dynamics: Gives the next state.
        cost: Of each stage, from the first state on.
        horizon: The number of inputs in a trajectory.
        inputs: The length of an input.
        terminal_cost: Of the last state.
        constraints: `constraints(x, u) <= 0` at each stage.
        state_constraints: `state_constraints(x) <= 0` at each state but the given first one.
        terminal_constraints: `terminal_constraints(x) <= 0` at the last state.
        terminal_equalities: `terminal_equalities(x) = 0` at the last state.
        input_bounds: A pair of a lower and an upper side, each None, a number, a vector or one
            vector for each stage. They are never violated.
        state_bounds: Likewise, for each state but the given first one.
        penalty: Lets `constraints` and `state_constraints` be violated at this price per unit: a
            number, one for each of their rows, or a row of those for each stage. `inf`
            keeps a row hard.
    """

    dynamics: Function
    cost: Function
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

    def __post_init__(self) -> None:
        integers.positive("horizon", self.horizon)
        integers.positive("inputs", self.inputs)
        checks.require_functions(2, **{name: getattr(self, name) for name in FUNCTIONS})
        for name in ("input_bounds", "state_bounds"):
            if not isinstance(pair := getattr(self, name), tuple | list) or len(pair) != 2:
                raise ValueError(f"{name} is {pair!r}. Give a pair: (lower, upper).")

    def solve(
        self,
        state: Any,
        parameters: Any = None,
        schedule: Any = None,
        *,
        solver: driver.QPSolver = None,
        eps_abs: Any = None,
        eps_rel: Any = None,
        max_iter: Any = 200,
        hessian: str = "exact",
        warm_start: Trajectory | tuple[Any, Any] | None = None,
        key: PRNGKeyArray | None = None,
        record: bool = False,
    ) -> Trajectory:
        """A locally optimal trajectory from `state`. The keywords are those of `sqp`.

        It is differentiable in the state, the parameters, the schedule, the bounds and all that
        the functions close over.

        Args:
            state: The first one.
            parameters: A pytree that every function gets as a further argument.
            schedule: A pytree of arrays with a first axis of `horizon + 1`. Every function gets
                the entry of its time as its last argument.
            warm_start: An earlier result, or a guess `(states, inputs)`. By default the state
                stays as it is, with inputs of zero.
        """
        state = checks.start_vector("state", state)
        for leaf in jax.tree.leaves(schedule):
            if np.shape(leaf)[:1] != (self.horizon + 1,):
                raise ValueError(
                    f"schedule holds shape {np.shape(leaf)}. Give arrays with a first axis of "
                    f"{self.horizon + 1}: one entry for each stage, and one for the last state."
                )
        situation = Situation(state, parameters, schedule)
        given = solver, eps_abs, eps_rel, max_iter, hessian, key, record
        trajectory = self._compiled(situation, warm_start, driver.Options(state.dtype, *given))
        if not is_traced(trajectory) and trajectory.status == Status.INVALID:
            raise_invalid(self, situation, warm_start)
        return trajectory

    def step(
        self,
        state: Any,
        last: Trajectory | None,
        parameters: Any = None,
        schedule: Any = None,
        **options: Any,
    ) -> Trajectory:
        """The receding-horizon step: `solve`, starting from the `last` result, one stage on.

        Apply the result's `inputs[0]`. A small `max_iter` bounds the time that a step takes.
        """
        if not isinstance(last, Trajectory | None):
            raise TypeError(f"last is a {type(last).__name__}. Give the last result, or None.")
        warm_start = None if last is None else shifted(last)
        return self.solve(state, parameters, schedule, warm_start=warm_start, **options)

    @functools.cached_property
    def _compiled(self) -> Function:
        return jax.jit(functools.partial(find_trajectory, self))
