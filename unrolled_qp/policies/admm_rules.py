"""Policies for ADMM that need no training."""

from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from unrolled_qp.methods import admm
from unrolled_qp.policies.base import Policy
from unrolled_qp.policies.constants import RELAXATION, Span, constant
from unrolled_qp.policies.holding import held
from unrolled_qp.problem import integers

RHO_LIMIT, ON_EQUALITIES, _REFACTOR_RATIO = 1e6, 1e3, 5


class RuleMemory(NamedTuple):
    rho: Float[Array, ""]
    steps: Int32[Array, ""]


class OSQPRule(Policy):
    """OSQP's defaults: a constant alpha, and one rho that balances the two residuals.

    Attributes:
        rho: The initial penalty parameter. Equalities get a thousand times that.
        alpha: The relaxation parameter.
        adaptive_rho: Whether rho adapts to the residuals.
        adaptive_rho_interval: The number of steps between updates of rho.
    """

    method: ClassVar = admm.ADMM
    rho: float = constant(0.1, Span(1e-3, 1e3))
    alpha: float = constant(1.6, RELAXATION)
    adaptive_rho: bool = eqx.field(static=True, default=True, kw_only=True, converter=bool)
    adaptive_rho_interval: int = eqx.field(
        static=True,
        default=50,
        kw_only=True,
        converter=partial(integers.positive, "adaptive_rho_interval"),
    )

    def __check_init__(self) -> None:
        if isinstance(self.rho, float) and not 1 / RHO_LIMIT <= self.rho <= RHO_LIMIT:
            raise ValueError(f"rho is {self.rho!r}. Give a number from 1e-6 to 1e6.")

    def init(self, observation: admm.Observation) -> RuleMemory:
        return RuleMemory(jnp.asarray(self.rho, observation.dual_norm.dtype), jnp.int32(0))

    def __call__(
        self, observation: admm.Observation, carry: RuleMemory
    ) -> tuple[admm.Parameters, RuleMemory]:
        rho, steps = carry
        if self.adaptive_rho:
            balanced = _balanced(observation, rho)
            is_far = (balanced > _REFACTOR_RATIO * rho) | (balanced < rho / _REFACTOR_RATIO)
            is_due = (steps > 0) & (steps % self.adaptive_rho_interval == 0)
            rho = jnp.where(is_due & is_far, balanced, rho)
        alpha = jnp.asarray(self.alpha, rho.dtype)
        row_rho = jnp.where(observation.is_equality, ON_EQUALITIES * rho, rho)
        return admm.Parameters(row_rho, alpha, alpha), RuleMemory(rho, steps + 1)


def _balanced(observation: admm.Observation, rho: Array) -> Float[Array, ""]:
    seen, tiny = held(observation), 1e-30
    primal = seen.primal_norm / (seen.primal_size + tiny)
    dual = seen.dual_norm / (seen.dual_size + tiny)
    # The root has no derivative at zero.
    ratio = jnp.maximum(primal / (dual + tiny), RHO_LIMIT**-4)
    return jnp.clip(rho * jnp.sqrt(ratio), 1 / RHO_LIMIT, RHO_LIMIT)


class _Penalties(NamedTuple):
    rho: Float[Array, " rows"]
    limit: Float[Array, ""]
    is_first: Bool[Array, ""]


class SuperADMM(Policy):
    """Multiplies ADMM's `rho` by `change` on each active row, and divides it on the others.

    The range of rho halves whenever the linear solve's error reaches the residuals. From
    Verheijen, Goswami and Lazar, "SuperADMM: Solving Quadratic Programs Faster with Dynamic
    Weighting ADMM".
    """

    method: ClassVar = admm.ADMM
    rho: float = constant(1.0, Span(1e-3, 1e3))
    change: float = constant(500.0, Span(1.5, 1e4))

    def init(self, observation: admm.Observation) -> _Penalties:
        limit = jnp.asarray(1e8, observation.dual_norm.dtype)
        return _Penalties(jnp.full_like(observation.residual, self.rho), limit, jnp.array(True))

    def __call__(
        self, observation: admm.Observation, carry: _Penalties
    ) -> tuple[admm.Parameters, _Penalties]:
        residual = jnp.maximum(observation.primal_norm, observation.dual_norm)
        limit = jnp.where(observation.solve_error >= residual, carry.limit / 2, carry.limit)
        limit = jnp.maximum(limit, 1)
        is_active = (observation.above_lower == 0) | (observation.below_upper == 0)
        rho = jnp.where(is_active, self.change * carry.rho, carry.rho / self.change)
        rho = jnp.clip(rho, 1 / limit, limit)
        rho, one = jnp.where(carry.is_first, carry.rho, rho), jnp.ones_like(limit)
        return admm.Parameters(rho, one, one), _Penalties(rho, limit, jnp.array(False))
