"""A method paired with its policy: the step that every driver shares."""

from typing import Any, NamedTuple

import equinox as eqx

from unrolled_qp import kkt
from unrolled_qp.methods.base import Method, Problem, State
from unrolled_qp.policies.base import Policy
from unrolled_qp.problem.residuals import Iterate


class SolverState(NamedTuple):
    method: State
    policy: Any


class Solver(eqx.Module):
    """A method and the policy that chooses its parameters. Its array leaves are the weights.

    `budget` is how many steps it gets before the fallback takes over. `backend` is "native",
    "sparse" or "dense", on which the steps then run in JAX. None picks the fastest way.

    >>> solver = Solver(methods.FlexQP(), policies.Fast(seed=0))
    """

    method: Method
    policy: Policy
    budget: int = eqx.field(static=True, default=50, kw_only=True)
    backend: str | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.policy, Policy):
            raise TypeError(f"policy is a {type(self.policy).__name__}. Give one from policies.")
        if not isinstance(self.method, self.policy.method):
            raise TypeError(
                f"The policy {type(self.policy).__name__} drives {self.policy.method.__name__}(), "
                f"not {self.method!r}."
            )
        if type(self.budget) is not int or not 0 < self.budget < 2**31:
            raise ValueError(f"budget is {self.budget!r}. Give a positive integer.")
        if self.backend not in (None, *kkt.BACKENDS):
            raise ValueError(f"backend is {self.backend!r}. Give one of {list(kkt.BACKENDS)}.")


def begin(solver: Solver, problem: Problem, start: Iterate) -> SolverState:
    state = solver.method.init(problem, start)
    return SolverState(state, solver.policy.init(solver.method.observe(problem, state)))


def advance(solver: Solver, problem: Problem, state: SolverState) -> SolverState:
    parameters, carry = solver.policy(solver.method.observe(problem, state.method), state.policy)
    return SolverState(solver.method.step(problem, state.method, parameters), carry)
