"""A solver's start, which maps a problem to a guess: the learned kind, or a caller's own module."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from unrolled_qp.problem.layout import Layout
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.solution import Start
from unrolled_qp.solvers.predictor import Predictor


class LearnedStart(eqx.Module):
    """What `train` has learned of a family's active sets. It has no leaves, so an optimiser that is
    given the whole solver changes only the policy.

    Attributes:
        predictors: One for each size and pattern that it knows.
    """

    predictors: tuple[Predictor, ...] = eqx.field(static=True)

    __getattribute__ = object.__getattribute__  # as in Solver

    def __call__(self, qp: QP, penalty: Any = None) -> Start | None:
        """The predicted active set of a problem or a batch, or None if it is of another kind."""
        predictor = self.predictor_for(Layout.of(qp), penalty is not None)
        return predictor.start_for(qp, penalty) if predictor else None

    def predictor_for(self, layout: Layout, has_penalty: bool) -> Predictor | None:
        return next((p for p in self.predictors if p.suits(layout, has_penalty)), None)


class _WithStaticParts(eqx.Module):
    """A module with leaves that are no arrays, such as an `eqx.nn.MLP`, made fit for `jit`."""

    arrays: Any
    others: tuple[tuple[Any, ...], Any] = eqx.field(static=True)

    @property
    def module(self) -> Any:
        leaves, structure = self.others
        return eqx.combine(self.arrays, jax.tree.unflatten(structure, leaves))

    def __call__(self, qp: QP) -> Any:
        return self.module(qp)

    def __reduce__(self) -> tuple[Any, ...]:
        return as_start, (self.module,)  # since Equinox's tree structures do not survive a pickle


def as_start(start: Callable[[QP], Any] | None) -> Any:
    """A pytree whose leaves are all arrays."""
    if start is not None and not callable(start):
        raise TypeError(
            f"start is a {type(start).__name__}. Give a module or a function that maps a QP to a "
            "Start. For one problem's guess, use warm_start."
        )
    arrays, others = eqx.partition(start, lambda leaf: hasattr(leaf, "shape"))
    leaves, structure = jax.tree.flatten(others)
    return _WithStaticParts(arrays, (tuple(leaves), structure)) if leaves else start


def is_own(start: Any) -> bool:
    return start is not None and not isinstance(start, LearnedStart)
