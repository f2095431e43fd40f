"""How far an additive disturbance can lower a barrier, at each stage of a plan.

The error of the state follows the linearised dynamics, e_(t+1) = A_t e_t + w_t, from e_0 = 0.
A stage's *spread* is a matrix that describes its error, and the *tube* is every stage's spread.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from unrolled_qp.nonlinear.model import checks
from unrolled_qp.problem.arrays import as_array, common_float, entry_name
from unrolled_qp.problem.tracing import is_traced

_DEVIATIONS = 3.0
_ROUNDING = 1e-5  # how asymmetric or indefinite a matrix of correlations may be


class Tightening(eqx.Module):
    """A model of the disturbance. Its `barrier` runs within SQP's stages, and its `tube` before."""

    def tube(
        self, dynamics: Callable[[Array, Array], Array], states: Array, inputs: Array
    ) -> Float[Array, "horizon+1 states k"]:
        return self._spreads(jax.vmap(jax.jacfwd(dynamics))(states[:-1], inputs))

    def barrier(
        self, barrier: Callable[[Array], Array], x: Array, spread: Array
    ) -> Float[Array, " barriers"]:
        """The gradient is taken at x, since at a guess inside an obstacle it may vanish."""
        return barrier(x) - self._margin(jax.jacfwd(barrier)(x), spread)

    @abc.abstractmethod
    def _spreads(self, jacobians: Float[Array, "horizon states states"]) -> Array: ...

    @abc.abstractmethod
    def _margin(self, gradients: Float[Array, "barriers states"], spread: Array) -> Array: ...


class Bounded(Tightening):
    """|w| <= bound. With the spread G, the error is G z for some |z| <= 1: a zonotope.

    G has a column for each entry of each w_t. A box around the error would be cheaper, but it
    grows exponentially under dynamics that merely rotate.
    """

    bound: Float[Array, " *states"]

    def _spreads(self, jacobians: Array) -> Array:
        horizon, n, _ = jacobians.shape
        bound = checks.shaped("disturbance", self.bound, (n,), jacobians.dtype)
        fresh = jnp.kron(jnp.eye(horizon, dtype=bound.dtype), jnp.diag(bound))
        return _accumulate(lambda A, G: A @ G, jacobians, fresh.reshape(horizon, n, -1))

    def _margin(self, gradients: Array, spread: Array) -> Array:
        return _root((gradients @ spread) ** 2).sum(axis=1)


class Random(Tightening):
    """The w_t are independent. The spread is the error's covariance."""

    covariance: Float[Array, " *states"]  # a matrix, or its diagonal
    deviations: Float[Array, ""]

    def _spreads(self, jacobians: Array) -> Array:
        n, is_matrix = jacobians.shape[1], self.covariance.ndim == 2
        W = checks.shaped("covariance", self.covariance, (n,) * (1 + is_matrix), jacobians.dtype)
        fresh = jnp.broadcast_to(W if is_matrix else jnp.diag(W), jacobians.shape)
        return _accumulate(lambda A, S: A @ S @ A.T, jacobians, fresh)

    def _margin(self, gradients: Array, spread: Array) -> Array:
        # Rounding can make a variance negative if the covariance is singular.
        variances = jnp.maximum(jnp.sum((gradients @ spread) * gradients, axis=1), 0)
        return jnp.asarray(self.deviations, spread.dtype) * _root(variances)


def tightening_for(disturbance: Any, covariance: Any, deviations: Any) -> Tightening | None:
    """Validates `SafetyFilter`'s arguments. Traced ones that are invalid become NaN."""
    if disturbance is not None and covariance is not None:
        raise ValueError("Both disturbance and covariance are given. Give only one of them.")
    if covariance is None:
        if deviations is not None:
            raise ValueError("deviations is given without covariance. Give both, or neither.")
        if disturbance is None:
            return None
        return Bounded(_magnitudes("disturbance", disturbance, 1, "a number or a vector"))

    deviations = _DEVIATIONS if deviations is None else deviations
    W = as_array("covariance", covariance, common_float([covariance]))
    if W.ndim == 2 and W.shape[0] == W.shape[1] > 0:
        W = _semidefinite(checks.finite("covariance", W))
    else:
        W = _magnitudes("covariance", W, 1, "a number, a vector or a square matrix")
    return Random(W, _magnitudes("deviations", deviations, 0, "a number"))


def _accumulate(carry_on: Callable[..., Array], jacobians: Array, fresh: Array) -> Array:
    """spread_0 = 0, and spread_(t+1) = carry_on(A_t, spread_t) + fresh_t."""

    def step(spread: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry_on(stage[0], spread) + stage[1], spread

    last, earlier = lax.scan(step, jnp.zeros_like(fresh[0]), (jacobians, fresh))
    return jnp.concatenate([earlier, last[None]])


def _root(square: Array) -> Array:
    """A square root with finite derivatives at zero."""
    return jnp.sqrt(square + jnp.finfo(square.dtype).eps ** 2)


def _magnitudes(name: str, value: Any, most_axes: int, expected: str) -> Any:
    array = checks.finite(name, as_array(name, value, common_float([value])))
    if array.ndim > most_axes:
        raise ValueError(f"{name} has shape {array.shape}. Give {expected}.")
    if is_traced(array):
        return jnp.where(array >= 0, array, jnp.nan)
    if (is_negative := np.asarray(array) < 0).any():
        index = np.argwhere(is_negative)[0]
        raise ValueError(f"{entry_name(name, index)} is {array[*index]:g}. Give 0 or more.")
    return array


def _semidefinite(W: Any) -> Any:
    """Tests the correlations, so that the units of the states do not matter."""
    xp, values = (jnp, lax.stop_gradient(W)) if is_traced(W) else (np, np.asarray(W))
    scale = xp.sqrt(xp.where(xp.diag(values) == 0, 1, abs(xp.diag(values))))
    correlations = values / xp.outer(scale, scale)
    is_symmetric = abs(correlations - correlations.T).max() <= _ROUNDING
    is_semidefinite = xp.linalg.eigvalsh(correlations)[0] >= -_ROUNDING
    if is_traced(W):
        return jnp.where(is_symmetric & is_semidefinite, W, jnp.nan)
    if not is_symmetric:
        raise ValueError("covariance is not symmetric. For a factor L of it, give L @ L.T.")
    if not is_semidefinite:
        raise ValueError(
            "covariance has a negative eigenvalue. Give a positive semidefinite matrix."
        )
    return W
