"""The predictive safety filter of Oshin et al., "Deep FlexQP", equation 63."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from unrolled_qp.nonlinear.control.optimal_control import OptimalControl, find_trajectory
from unrolled_qp.nonlinear.control.tightening import Tightening, tightening_for
from unrolled_qp.nonlinear.control.trajectory import Trajectory, shift_one_stage, simulate
from unrolled_qp.nonlinear.control.transcription import Instance, stage_bounds
from unrolled_qp.nonlinear.model import checks
from unrolled_qp.nonlinear.model.blocks import Function
from unrolled_qp.nonlinear.sqp.driver import is_known_invalid
from unrolled_qp.nonlinear.sqp.options import Flattened, QPSolver
from unrolled_qp.problem import integers
from unrolled_qp.problem.arrays import as_array
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.tracing import is_traced

_LATER_WEIGHT = 1e-3  # on the later stages' input changes, if `wanted` is a single input
_START_PENALTY_FACTOR = 1e-4  # scales the penalty when choosing SQP's initial guess

_Spreads = tuple[Array, Array] | None  # of the state's error, before and after a stage


class Filtered(eqx.Module):
    """What a safety filter decided.

    Attributes:
        inputs: The filtered input of each stage.
        relaxed: Whether those inputs violate a barrier constraint, at any stage. With a
            `disturbance` or `covariance` these are the tightened constraints, so a relaxed plan
            may still be safe if it is not disturbed.
        shortfall: The violation of each of those constraints at each stage, from a simulation
            without disturbances.
        search: The result of SQP's last run, with its status and its subproblems.
    """

    inputs: Float[Array, "*batch horizon inputs"]
    relaxed: Bool[Array, " *batch"]
    shortfall: Float[Array, "*batch horizon barriers"]
    search: Trajectory

    @property
    def input(self) -> Float[Array, "*batch inputs"]:
        """The input to apply now."""
        return self.inputs[..., 0, :]


@dataclasses.dataclass(frozen=True, eq=False)
class SafetyFilter:
    """Finds the inputs nearest to the wanted ones with `barrier(x') >= (1 - rate) * barrier(x)`.

    Attributes:
        dynamics: `dynamics(x, u)` gives the next state x'.
        barrier: `barrier(x)` gives any number of values, which are at least zero where x is safe.
        horizon: The number of stages that it looks ahead.
        inputs: The length of the input vector u.
        input_bounds: As in `OptimalControl`.
        rate: The share by which a barrier may fall in a step, above 0 and at most 1.
        penalty: The weight of a barrier violation, relative to the squared change of the inputs.
            It halves with each stage, down to a hundredth of its value at the first.
        backup: An input that tends to be safe if applied throughout, such as braking. SQP is
            local, so its result is compared with this, the wanted inputs and the last result.
            With a `disturbance` or `covariance`, SQP also starts again from it if the input to
            apply falls short.
        disturbance: The largest magnitude of a disturbance that is added to each entry of the next
            state: a number or a vector. Each stage's barrier is tightened by the most that the
            disturbances until then can lower it, to first order.
        covariance: In place of that bound, the covariance of a random disturbance with zero mean:
            a matrix, or a vector or number for its diagonal.
        deviations: With `covariance`, by how many of its standard deviations each stage's barrier
            is tightened. The default is 3.
    """

    dynamics: Function
    barrier: Function
    _: dataclasses.KW_ONLY
    horizon: int
    inputs: int
    input_bounds: tuple[Any, Any] = (None, None)
    rate: Any = 0.1
    penalty: Any = 1e5
    backup: Any = 0.0
    disturbance: Any = None
    covariance: Any = None
    deviations: Any = None

    def __post_init__(self) -> None:
        checks.require_functions(2, dynamics=self.dynamics, barrier=self.barrier)
        if not is_traced(self.rate) and not 0 < self.rate <= 1:
            raise ValueError(f"rate is {self.rate}. Give a number above 0 and at most 1.")
        if not is_traced(self.penalty) and not 0 < self.penalty < np.inf:
            raise ValueError(f"penalty is {self.penalty}. Give a positive, finite number.")
        integers.positive("horizon", self.horizon)
        _ = self._control, self._tightening  # which check the rest

    def __call__(
        self,
        state: Any,
        wanted: Any,
        parameters: Any = None,
        *,
        last: Filtered | None = None,
        solver: QPSolver = None,
        eps_abs: Any = None,
        eps_rel: Any = None,
        max_iter: Any = 50,
        hessian: str = "exact",
        key: PRNGKeyArray | None = None,
        record: bool = False,
        time_limit: Any = None,
    ) -> Filtered:
        """Filters the `wanted` inputs. If they are safe already, they come back unchanged.

        The keywords after `last` are those of `sqp`.

        Args:
            state: The current state.
            wanted: One input for each stage, or only the current input. In that case the later
                inputs serve only to keep it safe, and their change has a weight of 0.001.
            parameters: A pytree that both functions get as a further argument.
            last: The last step's result, whose inputs are kept if no better ones are found.
        """
        state = checks.start_vector("state", state)
        shape = self.horizon, self.inputs
        weights = np.ones(self.horizon, state.dtype)
        weights[1:] = 1 if np.ndim(as_array("wanted", wanted, state.dtype)) == 2 else _LATER_WEIGHT
        wanted = checks.finite("wanted", checks.shaped("wanted", wanted, shape, state.dtype))
        if not isinstance(last, Filtered | None):
            raise TypeError(f"last is a {type(last).__name__}. Give the last result, or None.")
        last_inputs = checks.shaped("last.inputs", last.inputs if last else 0, shape, state.dtype)
        given = solver, eps_abs, eps_rel, max_iter, hessian, key, record, time_limit
        options = Flattened.of(state.dtype, *given)
        result = self._compiled(state, wanted, weights, parameters, last_inputs, options)
        if is_known_invalid(result.search):
            raise ValueError(
                "dynamics or barrier, or a derivative of theirs, is not finite along the "
                "trajectory of the wanted inputs from this state."
            )
        return result

    @functools.cached_property
    def _compiled(self) -> Function:
        return jax.jit(self._filter)

    @functools.cached_property
    def _tightening(self) -> Tightening | None:
        return tightening_for(self.disturbance, self.covariance, self.deviations)

    @functools.cached_property
    def _control(self) -> OptimalControl:
        def change(x: Array, u: Array, *rest: Any) -> Array:
            stage = rest[-1]  # the schedule comes after any parameters
            return stage.weight * jnp.sum((u - stage.wanted) ** 2)

        return OptimalControl(
            lambda x, u, *rest: self.dynamics(x, u, *rest[:-1]),
            change,
            horizon=self.horizon,
            inputs=self.inputs,
            constraints=lambda x, u, *rest: self._shortfall(x, u, rest[-1].spreads, *rest[:-1]),
            input_bounds=self.input_bounds,
            penalty=self._penalty_weights[:, None],
        )

    @property
    def _penalty_weights(self) -> Float[Array, " horizon"]:
        """With equal weights, crossing an obstacle fast could cost less than a slow retreat."""
        return self.penalty * np.maximum(0.5 ** np.arange(self.horizon), 0.01)

    def _shortfall(
        self, x: Array, u: Array, spreads: _Spreads, *extras: Any
    ) -> Float[Array, " barriers"]:
        def barrier(y: Array) -> Array:
            return checks.rows_of("barrier", self.barrier, y, *extras)

        ends = x, checks.next_state("dynamics", self.dynamics, x, u, *extras)
        if self._tightening is None or spreads is None:
            now, then = map(barrier, ends)
        else:
            now, then = map(functools.partial(self._tightening.barrier, barrier), ends, spreads)
        return (1 - self.rate) * now - then

    def _filter(
        self,
        state: Array,
        wanted: Array,
        weights: Array,
        parameters: Any,
        last_inputs: Array,
        given: Flattened,
    ) -> Filtered:
        options = given.options().started(after=state)
        extras = () if parameters is None else (parameters,)
        bounds = stage_bounds(self._control, "input_bounds", self.inputs, state.dtype)

        def move(x: Array, u: Array) -> Array:
            return checks.next_state("dynamics", self.dynamics, x, u, *extras)

        def rollout(inputs: Array, spreads: _Spreads = None) -> _Rollout:
            states = simulate(move, state, inputs)
            if spreads is None and self._tightening is not None:
                tube = self._tightening.tube(move, states, inputs)
                spreads = tube[:-1], tube[1:]
            of_stages = jax.vmap(lambda *stage: self._shortfall(*stage, *extras))
            shortfall = jnp.maximum(of_stages(states[:-1], inputs, spreads), 0)
            change = jnp.sum(weights @ (inputs - wanted) ** 2)
            penalty_cost = jnp.sum(self._penalty_weights.astype(state.dtype) @ shortfall)
            change, penalty_cost = jnp.nan_to_num(change), jnp.nan_to_num(penalty_cost, nan=jnp.inf)
            return _Rollout(inputs, states, spreads, shortfall, change, penalty_cost)

        backup = checks.shaped("backup", self.backup, wanted.shape, state.dtype)
        candidate_inputs = jnp.nan_to_num(jnp.stack([wanted, shift_one_stage(last_inputs), backup]))
        candidates = jax.vmap(lambda inputs: rollout(bounds.clip(inputs)))(candidate_inputs)

        def search_from(first: _Rollout, best: _Rollout) -> tuple[_Rollout, Trajectory]:
            stages = _Stage(wanted, weights, first.spreads)
            # A schedule also has an entry for the last state, which nothing reads here.
            schedule = jax.tree.map(lambda array: jnp.concatenate([array, array[-1:]]), stages)
            instance = Instance(state, parameters, schedule)
            search = find_trajectory(self._control, instance, (first.states, first.inputs), options)
            # If SQP stops early or in a poor local minimum, a candidate may be better.
            found = rollout(bounds.clip(search.inputs), first.spreads)
            is_better = (search.status == Status.SOLVED) | (found.total(1) < best.total(1))
            return select(is_better, found, best), search

        # Inputs that are a little unsafe are a better start than safe ones that are far off.
        chosen, search = search_from(candidates.best(_START_PENALTY_FACTOR), candidates.best(1))
        tolerance = options.tolerance.eps_abs
        if self._tightening is not None:
            # A disturbed state may have to retreat, where the wanted inputs lead SQP to dash on.
            has_failed = (search.status == Status.RELAXED) | (search.status == Status.MAX_ITER)
            chosen, search = lax.cond(
                has_failed & (chosen.shortfall[0] > tolerance).any(),
                lambda: search_from(candidates.at(-1), chosen),
                lambda: (chosen, search),
            )
        is_safe = (search.status == Status.SOLVED) | (chosen.shortfall <= tolerance).all()
        is_invalid = search.status == Status.INVALID
        return Filtered(chosen.inputs, ~is_safe | is_invalid, chosen.shortfall, search)


class _Stage(NamedTuple):
    """What SQP's functions get from the schedule."""

    wanted: Float[Array, "*horizon inputs"]
    weight: Float[Array, " *horizon"]
    spreads: _Spreads


class _Rollout(NamedTuple):
    """A simulation of some inputs, with the two terms of its cost."""

    inputs: Float[Array, "*candidates horizon inputs"]
    states: Float[Array, "*candidates horizon+1 states"]
    spreads: _Spreads
    shortfall: Float[Array, "*candidates horizon barriers"]
    change: Float[Array, " *candidates"]
    penalty_cost: Float[Array, " *candidates"]

    def total(self, penalty_factor: float) -> Float[Array, " *candidates"]:
        return self.change + penalty_factor * self.penalty_cost

    def best(self, penalty_factor: float) -> "_Rollout":
        return self.at(jnp.argmin(self.total(penalty_factor)))

    def at(self, index: Any) -> "_Rollout":
        return jax.tree.map(lambda array: array[index], self)
