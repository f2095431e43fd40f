"""What the drivers need of a method."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Bool

from unrolled_qp.kkt.system import KKT
from unrolled_qp.problem import standard
from unrolled_qp.problem.residuals import Iterate, evaluate
from unrolled_qp.problem.standard import Point

Problem = standard.Problem[KKT]
State = Any  # a pytree of arrays, whose shapes and types stay the same from step to step


class Method(eqx.Module):
    """An iteration on one equilibrated problem, with no loop and no network of its own.

    A subclass defines `step`. If its state is more than a `Point`, it also defines `init` and
    `point`.

    Attributes:
        default_max_iter: The limit on steps when there is no fallback.
        patience: The steps without progress after which it then gives up.
    """

    default_max_iter: ClassVar[int] = 20_000
    patience: ClassVar[int] = 2000
    needs_fallback: ClassVar[bool] = True
    tries_active_set: ClassVar[bool] = False  # whether `solve` first tries that of a warm start

    def init(self, problem: Problem, start: Iterate) -> State:
        """The state before the first step."""
        return start.point

    @abc.abstractmethod
    def step(self, problem: Problem, state: State, parameters: Any) -> State:
        """The next state, with the `parameters` that the policy has chosen."""

    def point(self, state: State) -> Point:
        """The method's answer so far."""
        point = state.iterate.point if hasattr(state, "iterate") else state
        if not isinstance(point, Point):
            raise TypeError(
                f"The state of {type(self).__name__} is a {type(state).__name__}. Make it a "
                "methods.Point, or define point(state)."
            )
        return point

    def observe(self, problem: Problem, state: State) -> Any:
        """What a policy sees before a step."""
        return None

    def sees_no_solution(self, problem: Problem, state: State) -> Bool[Array, ""] | bool:
        """Whether to stop early. That is no claim: a status still needs its proof."""
        return False


def iterate_of(method: Method, problem: Problem, state: State) -> Iterate:
    """What the termination test sees. It trusts only our own methods' signs and products."""
    if type(method).__module__.startswith(f"{__package__}."):
        return state.iterate
    point = method.point(state)
    shapes = point.x.shape, point.v.shape, point.z_box.shape
    if shapes != (needed := (problem.q.shape, problem.rows.lower.shape, problem.q.shape)):
        raise ValueError(
            f"{type(method).__name__} gave x, v and z_box of the shapes {shapes}, but {needed} are "
            "needed."
        )
    point = jax.tree.map(lambda part: part.astype(problem.q.dtype), point)
    return evaluate(problem, problem.admissible(point))
