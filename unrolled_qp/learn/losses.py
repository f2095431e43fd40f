"""What training minimises. A loss is a function from one problem's `Path` to a number.

Equation numbers are those of Oshin et al., "Deep FlexQP".
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from unrolled_qp.engine.path import Path
from unrolled_qp.policies.relaxation import STAGE

__all__ = [
    "Path",
    "contraction",
    "log_error",
    "log_residual",
    "log_residual_without_gap",
    "natural_residual",
    "primal",
    "primal_dual",
    "progress",
    "residual",
]

Loss = Callable[[Path], Float[Array, ""]]

_ERROR_FLOOR = 1e-7  # below this relative error, the reference's error would dominate
_RESIDUAL_FLOOR = 1e-9  # stands for the optimum's residual, which is a solver's rounding noise


def log_error(path: Path) -> Float[Array, ""]:
    """The mean over the steps of the log of the relative error in x and the multipliers.

    The logarithm values every digit alike, so late steps count as much as early ones. The error
    is that of the equilibrated problem, where x and the multipliers have like units.
    """
    errors, size = _squared_errors(path.equilibrated())
    return jnp.mean(jnp.log(errors[1:] / (size + _ERROR_FLOOR) + _ERROR_FLOOR**2)) / 2


def primal(path: Path) -> Float[Array, ""]:
    """Equation 11: the errors in x, with more weight on the late ones."""
    errors = _norm(path.x[1:] - path.x_star[None])
    return jnp.sum(jnp.exp(jnp.arange(1 - len(errors), 1) / 5) * errors)


def primal_dual(path: Path) -> Float[Array, ""]:
    """Equation 12: the sum of the relative errors in x and the multipliers."""
    errors, size = _squared_errors(path)
    return jnp.sum(_root(errors[1:] / (size + _ERROR_FLOOR**2)))


def progress(path: Path) -> Float[Array, ""]:
    """Equation 13: the share of the first error in x that is left. Within 0 and 1."""
    errors = _norm(path.x - path.x_star[None])
    return jnp.minimum(errors[-1] / (errors[0] + _RESIDUAL_FLOOR), 1)


def log_residual(path: Path) -> Float[Array, ""]:
    """Equation 14 with the duality gap: the share of nine digits that the last step lacks."""
    return log_residuals(path)[-1]


def log_residuals(path: Path) -> Float[Array, " points"]:
    return _missing_digits(jnp.column_stack([path.residual, path.gap]))


def log_residual_without_gap(path: Path) -> Float[Array, ""]:
    """Equation 14 as printed. It is zero at some points that are not optimal."""
    return _missing_digits(path.residual[-1])


def residual(path: Path) -> Float[Array, ""]:
    """Like `log_error`, but of the residuals and the gap, so it needs no reference solution."""
    path = path.equilibrated()
    squares = jnp.sum(path.residual**2, axis=1) + path.gap**2
    return jnp.mean(jnp.log(squares[1:] + _ERROR_FLOOR**2)) / 2


def natural_residual(path: Path) -> Float[Array, ""]:
    """Like `residual`, with the lesser of each slack and its multiplier in place of the gap.

    The gap sums terms of both signs over the whole problem. Its size says little about the error,
    and misleads a policy that starts far from good parameters.
    """
    path = path.equilibrated()
    complementarity = jnp.minimum(path.slack, jnp.abs(path.multipliers))
    squares = jnp.sum(path.residual**2, axis=1) + jnp.sum(complementarity**2, axis=1)
    return jnp.mean(jnp.log(squares[1:] + _ERROR_FLOOR**2)) / 2


def contraction(path: Path) -> Float[Array, ""]:
    """A softplus of the log of the error's contraction over each stage of ten steps.

    Equation 19 of Lin, Goulart and Furieri, "Learning Over-Relaxation Policies for ADMM".
    """
    errors, _ = _squared_errors(path)
    at_stages = jnp.append(errors[:-1:STAGE], errors[-1])
    rates = jnp.diff(jnp.log(at_stages + _ERROR_FLOOR**2)) / 2
    return jnp.mean(jax.nn.softplus(rates + 0.5) - 0.5)


def _squared_errors(path: Path) -> tuple[Float[Array, " points"], Float[Array, ""]]:
    """The squared errors of (x, multipliers), and the solution's squared norm."""
    solution = jnp.append(path.x_star, path.multipliers_star)
    points = jnp.hstack([path.x, path.multipliers])
    return jnp.sum((points - solution[None]) ** 2, axis=1), jnp.sum(solution**2)


def _missing_digits(residual: Array) -> Array:
    return jnp.clip(1 - jnp.log(_norm(residual)) / jnp.log(_RESIDUAL_FLOOR), 0, 1)


def _norm(vectors: Array) -> Array:
    return _root(jnp.sum(vectors**2, axis=-1))


def _root(squares: Array) -> Array:
    return jnp.sqrt(squares + 1e-30)  # so that the derivative at zero is finite
