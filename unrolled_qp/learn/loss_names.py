"""From a `loss` argument to its function, and back to a name for a file."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from unrolled_qp.engine.path import Path
from unrolled_qp.learn import losses
from unrolled_qp.learn.losses import Loss

LOSSES: dict[str, Loss] = {
    "log-error": losses.log_error,
    "primal": losses.primal,
    "primal-dual": losses.primal_dual,
    "progress": losses.progress,
    "log-residual": losses.log_residual,
    "log-residual-without-gap": losses.log_residual_without_gap,
    "residual": losses.residual,
    "natural-residual": losses.natural_residual,
    "contraction": losses.contraction,
}
BOUNDED = ("progress", "log-residual", "log-residual-without-gap")


def resolve(loss: str | Loss, is_bounded: bool = False) -> Loss:
    """`is_bounded` asks for values within 0 and 1, to which a function's are clipped."""
    if callable(loss):
        return _Clipped(loss) if is_bounded else loss
    names = BOUNDED if is_bounded else tuple(LOSSES)
    if loss not in names:
        reason = "A PAC-Bayes bound needs a loss within 0 and 1. " if is_bounded else ""
        raise ValueError(f"loss is {loss!r}. {reason}Give a function, or one of {list(names)}.")
    return LOSSES[loss]


def name_of(loss: str | Loss) -> str:
    return loss if isinstance(loss, str) else getattr(loss, "__name__", type(loss).__name__)


@dataclasses.dataclass(frozen=True)
class _Clipped:
    loss: Loss

    def __call__(self, path: Path) -> Float[Array, ""]:
        return jnp.clip(self.loss(path), 0, 1)
