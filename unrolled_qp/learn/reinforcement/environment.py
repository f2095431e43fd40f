"""Any method's step on one problem, as the environment of an actor."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.engine.core.preparation import Prepared
from unrolled_qp.engine.status.termination import check_termination, is_success
from unrolled_qp.engine.status.tolerance import Tolerance
from unrolled_qp.learn.reinforcement.episodes import Inputs
from unrolled_qp.methods.base import Method, State, iterate_of
from unrolled_qp.policies.actor import Action, Actor, Outcome
from unrolled_qp.problem.solution import Status

_MOST_STEPS = 1000  # for one action, in case an actor is never due again


class EnvironmentState(NamedTuple):
    method: State
    action: Action  # the current one
    age: Int32[Array, ""]  # the steps since it was chosen
    status: Int32[Array, ""]


class SolverEnvironment(NamedTuple):
    """It takes the steps that `solve` would, and is done when the same termination test passes."""

    method: Method
    actor: Actor
    prepared: Prepared
    tolerance: Tolerance
    share_trained: Float[Array, ""]  # a reward may change as training goes on

    def reset(self) -> tuple[EnvironmentState, Bool[Array, ""]]:
        state = self.method.init(self.prepared.problem, self.prepared.start)
        first = self._until_due(state, self.actor.first_action(self._observe(state)))
        return first, first.status != Status.MAX_ITER

    def inputs(self, state: EnvironmentState) -> Inputs:
        return self.actor.inputs(self._observe(state.method), state.action)

    def step(
        self, state: EnvironmentState, action: Action
    ) -> tuple[EnvironmentState, Array, Bool[Array, ""]]:
        after = self._until_due(state.method, action)
        seen = self._observe(state.method), self._observe(after.method)
        outcome = Outcome(*seen, after.age, is_success(after.status))
        return after, self.actor.reward(outcome, self.share_trained), outcome.is_solved

    def _observe(self, state: State) -> Any:
        return self.method.observe(self.prepared.problem, state)

    def _until_due(self, state: State, action: Action) -> EnvironmentState:
        problem = self.prepared.problem

        def keeps_action(now: EnvironmentState) -> Bool[Array, ""]:
            is_due = self.actor.is_due(self._observe(now.method), now.age) & (now.age > 0)
            return (now.status == Status.MAX_ITER) & ~is_due & (now.age < _MOST_STEPS)

        def step(now: EnvironmentState) -> EnvironmentState:
            parameters = self.actor.parameters(self._observe(now.method), action)
            state = self.method.step(problem, now.method, parameters)
            iterate = iterate_of(self.method, problem, state)
            status = check_termination(problem, iterate, self.tolerance).status
            return EnvironmentState(state, action, now.age + 1, status)

        first = EnvironmentState(state, action, jnp.int32(0), jnp.int32(Status.MAX_ITER))
        return lax.while_loop(keeps_action, step, first)
