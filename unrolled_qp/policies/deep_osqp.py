"""The three learned versions of OSQP that Oshin et al., "Deep FlexQP", section 4, compares with."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Float32, Int32

from unrolled_qp.methods import admm
from unrolled_qp.policies.base import Policy, TrainingDefaults
from unrolled_qp.policies.networks import (
    FROZEN_AFTER,
    Network,
    alpha_from,
    log_size,
    penalty_from,
    signed_log,
    stacked,
)
from unrolled_qp.problem.branching import select

_VARIANTS = ("scalar", "rlqp", "improved")


class _Memory(NamedTuple):
    of_rho: Any
    of_alpha: Any
    rho: Float[Array, " rows"]
    alpha: Float[Array, ""]
    steps: Int32[Array, ""]


class DeepOSQP(Policy):
    """Learns rho and alpha for ADMM or OSQP.

    Args:
        seed: Draws the initial weights.
        variant: "scalar" learns one rho for the inequalities, one for the equalities, and alpha.
            "rlqp" learns a rho for each row, from the inputs of RLQP, with alpha fixed at one.
            "improved" learns that rho for each row, and alpha.
        network: "mlp" or "lstm".
    """

    method: ClassVar = admm.ADMM
    training_defaults: ClassVar = TrainingDefaults("log-error", 30, "backprop", 0.003)
    penalty: Network
    relaxation: Network | None
    variant: str = eqx.field(static=True)
    network: str = eqx.field(static=True)

    def __init__(self, seed: int = 0, *, variant: str = "improved", network: str = "mlp") -> None:
        if variant not in _VARIANTS:
            raise ValueError(f"variant is {variant!r}. Give one of {list(_VARIANTS)}.")
        rngs, sizes = nnx.Rngs(seed), (5, 2) if variant == "scalar" else (7, 1)
        self.penalty = Network(network, *sizes, rngs)
        self.relaxation = None if variant == "rlqp" else Network(network, 5, 1, rngs)
        self.variant, self.network = variant, network

    def init(self, observation: admm.Observation) -> _Memory:
        rows = () if self.variant == "scalar" else observation.residual.shape
        of_alpha = self.relaxation.blank_memory() if self.relaxation else None
        rho, alpha = jnp.ones_like(observation.residual), jnp.ones_like(observation.dual_norm)
        return _Memory(self.penalty.blank_memory(*rows), of_alpha, rho, alpha, jnp.int32(0))

    def __call__(
        self, observation: admm.Observation, carry: _Memory
    ) -> tuple[admm.Parameters, _Memory]:
        overall = _overall_inputs(observation, carry.steps)
        if self.variant == "scalar":
            (rho_I, rho_E), of_rho = self.penalty(overall, carry.of_rho)
        else:
            (rho_I,), of_rho = self.penalty(_row_inputs(observation, carry.rho), carry.of_rho)
            rho_E = rho_I
        rho = jnp.where(
            observation.is_equality, penalty_from(rho_E, typical=1e3), penalty_from(rho_I, 1)
        )
        alpha, of_alpha = carry.alpha, None
        if self.relaxation:
            (output,), of_alpha = self.relaxation(overall, carry.of_alpha)
            alpha = alpha_from(output, typical=1.6 if self.variant == "scalar" else 1)

        proposed = jax.tree.map(lambda p: p.astype(carry.rho.dtype), (rho, alpha))
        rho, alpha = select(carry.steps < FROZEN_AFTER, proposed, (carry.rho, carry.alpha))
        memory = _Memory(of_rho, of_alpha, rho, alpha, carry.steps + 1)
        return admm.Parameters(rho, alpha, alpha), memory


def _overall_inputs(seen: admm.Observation, steps: Array) -> Float32[Array, " 5"]:
    norms = seen.primal_norm, seen.dual_norm, seen.primal_size, seen.dual_size
    return stacked(*map(log_size, norms), 8 / (4 + steps) - 1)


def _row_inputs(seen: admm.Observation, rho: Array) -> Float32[Array, "rows 7"]:
    """Signs and slacks are relative to each row's nearer bound."""
    outwards = jnp.where(seen.below_upper <= seen.above_lower, 1, -1)
    slack = jnp.minimum(seen.above_lower, seen.below_upper)
    return stacked(
        *map(signed_log, (slack, outwards * seen.residual, outwards * seen.multiplier)),
        jnp.log(rho.astype(jnp.float32)) / 8,
        log_size(seen.primal_norm),
        log_size(seen.dual_norm),
        seen.is_equality,
    )
