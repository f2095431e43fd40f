"""OSQP, tuned for a family as in Oshin et al., "Deep FlexQP", appendix I."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import unrolled_qp as uq
from benchmarks.common import TOLERANCE
from benchmarks.papers.counts import chunks_of, count_steps
from unrolled_qp.policies.admm_rules import RHO_LIMIT
from unrolled_qp.policies.constants import with_constants

TUNING_SEED = 15
RULES = ("fixed", "OSQP", "ADMM")
CHOICES = {
    "rho": [digit * 10.0**power for power in range(-3, 3) for digit in (1, 2, 5)],
    "interval": [1, 2, 5, 10, 25, 50, 100],
    "alpha": [1.0, 1.2, 1.4, 1.6, 1.7, 1.8, 1.9],
}
_NEVER = 2**30


class Setting(NamedTuple):
    """The defaults are OSQP's."""

    rule: str = "OSQP"
    rho: float = 0.1
    interval: int = 50  # the steps between updates of rho
    alpha: float = 1.6

    @property
    def solver(self):
        intervals = (self.interval if self.rule == rule else _NEVER for rule in RULES[1:])
        policy = _Rules(*map(np.array, (self.rho, self.alpha, *intervals)))
        return uq.Solver(uq.methods.OSQP(), policy)


class _Rules(uq.policies.Policy):
    """`OSQPRule` after the ADMM rule. The settings are weights, so that all share a compilation.

    The ADMM rule is equation 3.13 of Boyd et al., "Distributed Optimization and Statistical
    Learning via the Alternating Direction Method of Multipliers".
    """

    method = uq.methods.OSQP
    rho: jax.Array
    alpha: jax.Array
    osqp_interval: jax.Array
    admm_interval: jax.Array

    @property
    def _osqp(self):
        own = {"rho": self.rho, "alpha": self.alpha, "adaptive_rho_interval": self.osqp_interval}
        return with_constants(uq.policies.OSQPRule(), own)

    def init(self, observation):
        return self._osqp.init(observation)

    def __call__(self, observation, carry):
        primal, dual = observation.primal_norm, observation.dual_norm
        factor = jnp.select([primal > 10 * dual, dual > 10 * primal], [2.0, 0.5], 1.0)
        is_due = (carry.steps > 0) & (carry.steps % self.admm_interval == 0)
        rho = jnp.clip(jnp.where(is_due, factor, 1) * carry.rho, 1 / RHO_LIMIT, RHO_LIMIT)
        return self._osqp(observation, carry._replace(rho=rho))


def best_of_each_rule(problems, max_iter):
    """One setting for each rule, of which the first takes the fewest steps."""
    chunks = jax.device_put(chunks_of(problems, 8))
    found = [_searched(Setting(rule), chunks, max_iter) for rule in RULES]
    return [setting for _, setting in sorted(found)]


def _searched(best, chunks, max_iter):
    """Tries each choice of one constant at a time, until no change saves steps."""
    least, tried, last = np.inf, set(), None
    while best != last:
        last = best
        for name, choices in CHOICES.items():
            if (best.rule, name) == ("fixed", "interval"):
                continue
            for value in getattr(best, name), *choices:
                if (setting := best._replace(**{name: value})) not in tried:
                    tried.add(setting)
                    if (total := _total_steps(setting, chunks, max_iter, least)) < least:
                        least, best = total, setting
    return least, best


def _total_steps(setting, chunks, max_iter, to_beat):
    """Gives up as soon as the total reaches `to_beat`."""
    total = 0
    for chunk in chunks:
        limit = int(min(max_iter, to_beat - total))
        total += int(count_steps(setting.solver, chunk, TOLERANCE, limit).steps.sum())
        if total >= to_beat:
            break
    return total
