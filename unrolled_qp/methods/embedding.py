"""Newton's direction in the homogeneous embedding of the optimality conditions.

This is the model of Andersen and Ye ("On a homogeneous algorithm for the monotone complementarity
problem"). It multiplies q and the bounds by a new variable tau, and asks for gap + kappa = 0, where
kappa is complementary to tau. If the solution is far from the start, tau falls and the steps stay
long. If there is none, tau tends to zero and the variables to a certificate.

The model is homogeneous, so the variables are kept divided by tau. Write their change as
d + dtau * variables. Then d is an ordinary direction, for a share `share + dtau` of the residuals
and a change `change - 2 dtau * primal * dual` of the products. So d = fixed + dtau * per_tau, and
the equation of the gap gives dtau. No large q or bound enters these sums, only residuals do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from unrolled_qp.methods.primal_dual import Newton, Variables


class Move(NamedTuple):
    change: Variables  # besides `tau` times the variables themselves
    tau: Float[Array, ""]
    kappa: Float[Array, ""]
    error: Float[Array, ""]  # of the linear solves
    steepest: Float[Array, ""]  # the largest relative fall in a pair

    def length(self, fraction: Array | float) -> Float[Array, ""]:
        """A full step, or `fraction` of the way to where some pair would stop being positive."""
        return fraction / jnp.maximum(self.steepest, fraction)

    def second_order(self, now: Variables) -> Float[Array, "pairs n+m"]:
        """What a full step adds to each pair's product, beyond the linear term."""
        return (self.change.primal + self.tau * now.primal) * (
            self.change.dual + self.tau * now.dual
        )


class Embedding(NamedTuple):
    newton: Newton
    kappa: Float[Array, ""]
    total: Float[Array, ""]  # the sum of all pairs' products, with kappa
    is_free: Bool[Array, ""]  # or else tau stays as it is, and the direction is an ordinary one
    per_tau: Variables
    error: Float[Array, ""]

    @classmethod
    def of(cls, newton: Newton, kappa: Array, total: Array, is_free: Array) -> "Embedding":
        now = newton.now
        return cls(newton, kappa, total, is_free, *newton.direction(-2 * now.primal * now.dual))

    def move(
        self, change: Float[Array, "pairs n+m"], of_kappa: Array, share: Array | float
    ) -> Move:
        """Removes `share` of the residuals, and changes the products and tau * kappa as given."""
        newton, now = self.newton, self.newton.now
        fixed, error = newton.direction(change, share)
        excess = newton.sides.sum(change) + of_kappa + share * self.total
        # Since P is convex, the divisor is at least kappa but for rounding.
        divisor = jnp.maximum(self.total - newton.work(self.per_tau), self.kappa)
        tau = jnp.where(self.is_free, (excess + newton.work(fixed)) / divisor, 0)
        kappa, direction = of_kappa - self.kappa * tau, fixed.advance(self.per_tau, tau)
        steepest = jnp.maximum(now.steepest_fall(direction) - tau, -kappa / self.kappa)
        error = jnp.maximum(error, jnp.where(self.is_free, self.error, 0))
        return Move(direction, tau, kappa, jnp.where(jnp.isfinite(tau), error, jnp.inf), steepest)
