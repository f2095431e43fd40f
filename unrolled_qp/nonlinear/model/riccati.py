"""The Riccati recursion, whose stage Hessians may be indefinite.

It solves, for z_t = (x_t, u_t) with x_0 free,

    minimise  sum(z_t'H_t z_t / 2 - r_t'z_t) + x_T'H_T x_T / 2 - r_T'x_T
    subject to  F_t z_t - x_{t+1} = defect_t

and gives NaN if that has no minimum. The cost to go from x_t is x_t'P_t x_t / 2 - p_t'x_t.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float


class _Stages(NamedTuple):
    F: Float[Array, "horizon states width"]
    next_P: Float[Array, "horizon states states"]  # P_{t+1}
    gain: Float[Array, "horizon inputs states"]
    inverse: Float[Array, "horizon inputs inputs"]  # of the Hessian in u_t


class RiccatiFactor(NamedTuple):
    stages: _Stages
    first_inverse: Float[Array, "states states"]

    def solve(self, r: Array, defect: Array, last_r: Array) -> tuple[Array, Array, Array]:
        """Each z_t, x_T, and the multipliers of the dynamics."""
        states = last_r.size

        def backward(next_p: Array, data: Any) -> tuple[Array, Any]:
            stage, r, defect = data
            total = r + _times(stage.F.T, next_p + _times(stage.next_P, defect))
            on_x, on_u = total[:states], total[states:]
            return on_x + _times(stage.gain.T, on_u), (_times(stage.inverse, on_u), next_p)

        def forward(x: Array, data: Any) -> tuple[Array, Any]:
            stage, defect, feedforward, next_p = data
            z = jnp.append(x, _times(stage.gain, x) + feedforward)
            x = _times(stage.F, z) - defect
            return x, (z, _times(stage.next_P, x) - next_p)

        first_p, found = lax.scan(backward, last_r, (self.stages, r, defect), reverse=True)
        first_x = self.first_inverse @ first_p
        last_x, (z, costates) = lax.scan(forward, first_x, (self.stages, defect, *found))
        return z, last_x, costates


def factor(H: Array, F: Array, last_H: Array) -> RiccatiFactor:
    states = len(last_H)

    def backward(next_P: Array, data: tuple[Array, Array]) -> tuple[Array, _Stages]:
        H, F = data
        total = H + F.T @ next_P @ F
        inverse, coupling = _inverse(total[states:, states:]), total[states:, :states]
        gain = -inverse @ coupling
        P = total[:states, :states] + coupling.T @ gain
        return (P + P.T) / 2, _Stages(F, next_P, gain, inverse)

    first_P, stages = lax.scan(backward, last_H, (H, F), reverse=True)
    return RiccatiFactor(stages, _inverse(first_P))


def _inverse(matrix: Array) -> Array:
    return cho_solve((jnp.linalg.cholesky(matrix), True), jnp.eye(len(matrix), dtype=matrix.dtype))


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None], axis=1)  # XLA fuses this, where `@` is a library call
