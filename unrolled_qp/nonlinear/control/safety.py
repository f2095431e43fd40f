"""The predictive safety filter of Oshin et al., "Deep FlexQP", equation 63."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from unrolled_qp.nonlinear.control.optimal_control import (
    OptimalControl,
    Situation,
    find_trajectory,
    limits_of,
)
from unrolled_qp.nonlinear.control.trajectory import Trajectory, later, simulate
from unrolled_qp.nonlinear.model import checks
from unrolled_qp.nonlinear.model.blocks import Function
from unrolled_qp.nonlinear.sqp import driver
from unrolled_qp.problem import integers
from unrolled_qp.problem.arrays import as_array
from unrolled_qp.problem.branching import select
from unrolled_qp.problem.solution import Status
from unrolled_qp.problem.tracing import is_traced

_LATER_WEIGHT = 1e-3  # of the changes after the first, if only one input is wanted
_LENIENCE = 1e-4  # the share of the price by which a starting point is chosen


class Filtered(eqx.Module):
    """What a safety filter decided.

    Attributes:
        inputs: One for each stage.
        relaxed: Whether they break a barrier constraint.
        shortfall: By how much they break each one at each stage, from a simulation.
        search: The result of SQP, with its status and its subproblems.
    """

    inputs: Float[Array, "*batch horizon inputs"]
    relaxed: Bool[Array, " *batch"]
    shortfall: Float[Array, "*batch horizon barriers"]
    search: Trajectory

    @property
    def input(self) -> Float[Array, "*batch inputs"]:
        """The one to apply now."""
        return self.inputs[..., 0, :]


@dataclasses.dataclass(frozen=True, eq=False)
class SafetyFilter:
    """Finds the inputs nearest to the wanted ones with `barrier(x') >= (1 - rate) * barrier(x)`.

    Attributes:
        dynamics: `dynamics(x, u)` gives the next state x'.
        barrier: `barrier(x)` gives any number of values, which are at least zero where x is safe.
        horizon: The number of stages that it looks ahead.
        inputs: The length of an input.
        input_bounds: As in `OptimalControl`.
        rate: The share by which a barrier may fall in a step, above 0 and at most 1.
        penalty: The price per unit of breaking a barrier constraint now, beside the squared change
            of the inputs. It halves with each stage, down to a hundredth.
        backup: An input that tends to be safe when it is held, such as braking. The search is
            local, so the result is checked against this, the wanted inputs and the last ones.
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

    def __post_init__(self) -> None:
        checks.require_functions(2, dynamics=self.dynamics, barrier=self.barrier)
        if not is_traced(self.rate) and not 0 < self.rate <= 1:
            raise ValueError(f"rate is {self.rate}. Give a number above 0 and at most 1.")
        if not is_traced(self.penalty) and not 0 < self.penalty < np.inf:
            raise ValueError(f"penalty is {self.penalty}. Give a positive, finite number.")
        integers.positive("horizon", self.horizon)
        _ = self._control  # which checks the rest

    def __call__(
        self,
        state: Any,
        wanted: Any,
        parameters: Any = None,
        *,
        last: Filtered | None = None,
        solver: driver.QPSolver = None,
        eps_abs: Any = None,
        eps_rel: Any = None,
        max_iter: Any = 50,
        hessian: str = "exact",
        key: PRNGKeyArray | None = None,
        record: bool = False,
    ) -> Filtered:
        """Safe inputs. Wanted ones that are safe come back as they are.

        The keywords after `last` are those of `sqp`.

        Args:
            state: The present one.
            wanted: One input for each stage, or just the present one. Then the later ones only
                serve to keep it safe, and their change counts a thousandth as much.
            parameters: A pytree that both functions get as a further argument.
            last: The last step's result, whose inputs are kept if no better ones are found.
        """
        state = checks.start_vector("state", state)
        shape = self.horizon, self.inputs
        weights = np.ones(self.horizon + 1, state.dtype)
        weights[1:] = 1 if np.ndim(as_array("wanted", wanted, state.dtype)) == 2 else _LATER_WEIGHT
        wanted = checks.finite("wanted", checks.shaped("wanted", wanted, shape, state.dtype))
        if not isinstance(last, Filtered | None):
            raise TypeError(f"last is a {type(last).__name__}. Give the last result, or None.")
        known = checks.shaped("last.inputs", last.inputs if last else 0, shape, state.dtype)
        given = solver, eps_abs, eps_rel, max_iter, hessian, key, record
        options = driver.Options(state.dtype, *given)
        result = self._compiled(state, wanted, weights, parameters, known, options)
        if not is_traced(result) and result.search.status == Status.INVALID:
            raise ValueError(
                "dynamics or barrier, or a derivative of theirs, is not finite on the way that the "
                "wanted inputs take from this state."
            )
        return result

    @functools.cached_property
    def _compiled(self) -> Function:
        return jax.jit(self._filter)

    @functools.cached_property
    def _control(self) -> OptimalControl:
        def change(x: Array, u: Array, *rest: Any) -> Array:
            wanted, weight = rest[-1]  # the schedule comes after any parameters
            return weight * jnp.sum((u - wanted) ** 2)

        return OptimalControl(
            lambda x, u, *rest: self.dynamics(x, u, *rest[:-1]),
            change,
            horizon=self.horizon,
            inputs=self.inputs,
            constraints=lambda x, u, *rest: self._shortfall(x, u, *rest[:-1]),
            input_bounds=self.input_bounds,
            penalty=self._prices[:, None],
        )

    @property
    def _prices(self) -> Float[Array, " horizon"]:
        """At one price, a dash through an obstacle now could be cheaper than a slow retreat."""
        return self.penalty * np.maximum(0.5 ** np.arange(self.horizon), 0.01)

    def _shortfall(self, x: Array, u: Array, *extras: Any) -> Float[Array, " barriers"]:
        following = checks.next_state("dynamics", self.dynamics, x, u, *extras)
        now, then = (checks.rows_of("barrier", self.barrier, y, *extras) for y in (x, following))
        return (1 - self.rate) * now - then

    def _filter(
        self,
        state: Array,
        wanted: Array,
        weights: Array,
        parameters: Any,
        known: Array,
        options: driver.Options,
    ) -> Filtered:
        extras = () if parameters is None else (parameters,)
        limits = limits_of(self._control, "input_bounds", self.inputs, state.dtype)

        def outcome(inputs: Array) -> _Outcome:
            move = functools.partial(checks.next_state, "dynamics", self.dynamics)
            states = simulate(lambda x, u: move(x, u, *extras), state, inputs)
            shortfall = jax.vmap(lambda x, u: self._shortfall(x, u, *extras))(states[:-1], inputs)
            shortfall = jnp.maximum(shortfall, 0)
            change = jnp.sum(weights[:-1] @ (inputs - wanted) ** 2)
            paid = jnp.sum(self._prices.astype(state.dtype) @ shortfall)
            change, paid = jnp.nan_to_num(change), jnp.nan_to_num(paid, nan=jnp.inf)
            return _Outcome(inputs, states, shortfall, change, paid)

        backup = checks.shaped("backup", self.backup, wanted.shape, state.dtype)
        known_inputs = jnp.nan_to_num(jnp.stack([wanted, later(known), backup]))
        candidates = jax.vmap(lambda inputs: outcome(limits.clip(inputs)))(known_inputs)
        # Inputs that are a little unsafe are a better start than safe ones that are far off.
        first, best = candidates.least(_LENIENCE), candidates.least(1)
        situation = Situation(state, parameters, (jnp.vstack([wanted, wanted[-1]]), weights))
        search = find_trajectory(self._control, situation, (first.states, first.inputs), options)

        # A search that was cut short, or is trapped, may end on worse inputs than a candidate's.
        found, is_solved = outcome(limits.clip(search.inputs)), search.status == Status.SOLVED
        chosen = select(is_solved | (found.total(1) < best.total(1)), found, best)
        is_kept = is_solved | (chosen.shortfall <= options.tolerance.eps_abs).all()
        is_invalid = search.status == Status.INVALID
        return Filtered(chosen.inputs, ~is_kept | is_invalid, chosen.shortfall, search)


class _Outcome(NamedTuple):
    """What simulating some inputs shows."""

    inputs: Float[Array, "*candidates horizon inputs"]
    states: Float[Array, "*candidates horizon+1 states"]
    shortfall: Float[Array, "*candidates horizon barriers"]
    change: Float[Array, " *candidates"]
    paid: Float[Array, " *candidates"]

    def total(self, share_paid: float) -> Float[Array, " *candidates"]:
        return self.change + share_paid * self.paid

    def least(self, share_paid: float) -> "_Outcome":
        index = jnp.argmin(self.total(share_paid))
        return jax.tree.map(lambda array: array[index], self)
