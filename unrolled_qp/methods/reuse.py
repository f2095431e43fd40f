"""Keeping a factor of the KKT matrix from step to step, with the penalties that it was made for."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from unrolled_qp.kkt.system import KKT, Factor
from unrolled_qp.methods.base import Method, Problem
from unrolled_qp.problem.branching import renewed, select

Penalties = tuple[Array, ...]
Factors = tuple[Any, Array]  # as `KKT.decompose` gives them


class Kept(NamedTuple):
    penalties: Penalties  # zero before the first step
    factors: Factors

    @classmethod
    def nothing(cls, problem: Problem, like: Penalties) -> "Kept":
        kinds = jax.eval_shape(lambda p: p.kkt.decompose(p.q, p.rows.lower), problem)
        return jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), cls(like, kinds))

    def chosen(self, proposed: Penalties, ratio: float | None) -> Penalties:
        """The kept penalties, unless some proposed one is more than `ratio` times away."""
        if ratio is None:
            return proposed
        new, old = jnp.concatenate(proposed), jnp.concatenate(self.penalties)
        is_far = (old == 0) | (new > ratio * old) | (old > ratio * new)
        return select(is_far.any(), proposed, self.penalties)

    def is_outdated_by(self, penalties: Penalties) -> Bool[Array, ""]:
        new, old = jnp.concatenate(penalties), jnp.concatenate(self.penalties)
        return jnp.all(old == 0) | jnp.any(new != old)

    def factor(
        self,
        kkt: KKT,
        penalties: Penalties,
        diagonals: tuple[Array, Array],
        decompose: Callable[[KKT, Array, Array], Factors],
    ) -> tuple[Factor, "Kept"]:
        """The factor with the `diagonals` of these penalties. It is made only if they are new."""
        constants = lax.stop_gradient((kkt, *diagonals))
        is_due = self.is_outdated_by(penalties)
        factors = renewed(is_due, lambda: decompose(*constants), self.factors)
        return Factor(kkt, *diagonals, *factors), Kept(penalties, factors)


def _checked(ratio: Any) -> float | None:
    if ratio is None:
        return None
    is_number = isinstance(ratio, numbers.Real) and not isinstance(ratio, bool)
    if not is_number or not 1 <= float(ratio) < math.inf:
        raise ValueError(f"refactor_ratio is {ratio!r}. Give a number from 1 up, like 5, or None.")
    return float(ratio)


class ReusingMethod(Method):
    """A method that can keep its penalties, and so its factor, while they would change little."""

    refactor_ratio: float | None = eqx.field(
        static=True,
        default=None,
        kw_only=True,
        converter=_checked,
        metadata={"omitted_if_none": True},  # from a solver's file and digest, as in the release
    )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"refactor_ratio": None} | state)  # which an older pickle lacks
