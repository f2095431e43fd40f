"""The policies of Oshin et al., "Deep FlexQP", appendix F: all of FlexQP's parameters, learned."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float32, Int32

from unrolled_qp.methods import flexqp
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
from unrolled_qp.problem.residuals import largest_magnitude
from unrolled_qp.problem.standard import split


class _Memory(NamedTuple):
    of_networks: tuple[Any, Any, Any]
    parameters: flexqp.Parameters
    steps: Int32[Array, ""]


class DeepFlexQP(Policy):
    """Learns all of FlexQP's parameters, as in Oshin et al., "Deep FlexQP".

    It has three networks: one shared by the inequalities, one by the equalities, and one for alpha.

    Args:
        seed: Draws the initial weights.
        network: "lstm", as published, or "mlp".
    """

    method: ClassVar = flexqp.FlexQP
    training_defaults: ClassVar = TrainingDefaults(gradient="backprop", learning_rate=0.003)
    inequalities: Network
    equalities: Network
    relaxation: Network
    network: str = eqx.field(static=True)

    def __init__(self, seed: int = 0, *, network: str = "lstm") -> None:
        rngs = nnx.Rngs(seed)
        self.inequalities = Network(network, 10, 3, rngs)
        self.equalities = Network(network, 6, 2, rngs)
        self.relaxation = Network(network, 9, 1, rngs)
        self.network = network

    def init(self, observation: flexqp.Observation) -> _Memory:
        slack, z = observation.inequalities.slack, observation.violations.z
        memories = (
            self.inequalities.blank_memory(slack.size),
            self.equalities.blank_memory(z.size - observation.violations.rows_of_G),
            self.relaxation.blank_memory(),
        )
        unset = flexqp.Parameters(slack, z, observation.dual_norm, z)
        return _Memory(memories, jax.tree.map(jnp.ones_like, unset), jnp.int32(0))

    def __call__(
        self, observation: flexqp.Observation, carry: _Memory
    ) -> tuple[flexqp.Parameters, _Memory]:
        networks = self.inequalities, self.equalities, self.relaxation
        calls = zip(networks, _inputs(observation), carry.of_networks, strict=True)
        outputs, memories = zip(*(network(*given) for network, *given in calls), strict=True)
        (mu_I, sigma_s, rho_I), (mu_E, rho_E), (alpha,) = outputs

        g = observation.violations.rows_of_G
        proposed = flexqp.Parameters(
            sigma=penalty_from(sigma_s, typical=1),
            rho=penalty_from(jnp.append(rho_I[:g], rho_E), typical=1e5),
            alpha=alpha_from(alpha, typical=1),
            mu=penalty_from(jnp.append(mu_I[:g], mu_E), typical=1e5),
        )
        proposed = jax.tree.map(lambda p: p.astype(observation.dual_norm.dtype), proposed)
        parameters = select(carry.steps < FROZEN_AFTER, proposed, carry.parameters)
        return parameters, _Memory(memories, parameters, carry.steps + 1)


def _inputs(observation: flexqp.Observation) -> tuple[Float32[Array, "..."], ...]:
    """Equations 38, 39 and 40."""
    rows, violations = observation.inequalities, observation.violations
    g, bounds = violations.rows_of_G, rows.slack.size - violations.rows_of_G
    of_rows = violations.z, violations.y, violations.residual, *violations.move
    of_G, of_A = zip(*(split(column, g) for column in of_rows), strict=True)
    z_E, y_E, zeta_E, mismatch_E, change_E = of_A
    # A bound is a row that is never violated.
    z_I, y_I, _, mismatch_I, change_I = (rows.outwards * jnp.pad(c, (0, bounds)) for c in of_G)
    y_I = jnp.where(jnp.arange(y_I.size) < g, y_I, rows.multiplier)
    zeta_I, (mismatch_s, change_s) = rows.residual, rows.move
    dual = log_size(largest_magnitude(observation.dual_residual))

    of_I = zeta_I, change_s, change_I, mismatch_s, mismatch_I
    of_E = zeta_E, change_E, mismatch_E
    bounded = (jnp.where(rows.is_free, 0, column) for column in of_I)
    return (
        stacked(dual, *map(signed_log, (rows.slack, z_I, rows.multiplier, y_I, *of_I))),
        stacked(dual, *map(signed_log, (z_E, y_E, *of_E))),
        stacked(dual, *(log_size(largest_magnitude(column)) for column in (*bounded, *of_E))),
    )
