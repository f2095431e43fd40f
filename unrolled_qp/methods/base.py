"""What the drivers need of a method."""

import abc
from typing import Any, ClassVar, Protocol

import equinox as eqx
from jaxtyping import Array, Bool

from unrolled_qp.kkt.system import KKT
from unrolled_qp.problem import standard
from unrolled_qp.problem.residuals import Iterate

Problem = standard.Problem[KKT]


class State(Protocol):
    @property
    def iterate(self) -> Iterate:
        """The method's answer so far. Its point is admissible (see `Problem.admissible`)."""
        ...


class Method(eqx.Module):
    """An iteration on one equilibrated problem, with no loop and no network of its own."""

    default_max_iter: eqx.AbstractClassVar[int]
    patience: eqx.AbstractClassVar[int]  # after so many steps without progress, it has stalled
    needs_fallback: ClassVar[bool] = True
    tries_active_set: ClassVar[bool] = False  # whether `solve` first tries that of a warm start

    @abc.abstractmethod
    def init(self, problem: Problem, start: Iterate) -> State: ...

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any, parameters: Any) -> State: ...

    def observe(self, problem: Problem, state: Any) -> Any:
        """What a policy sees before a step."""
        return None

    def sees_no_solution(self, problem: Problem, state: Any) -> Bool[Array, ""] | bool:
        """Whether to stop early. That is no claim: a status still needs its proof."""
        return False
