"""The interior-point method's policy."""

from typing import Any, ClassVar

import jax.numpy as jnp

from unrolled_qp.definitions.constants import STEP_FRACTION
from unrolled_qp.methods import interior_point
from unrolled_qp.policies.base import Policy
from unrolled_qp.policies.constants import Span, constant


class Mehrotra(Policy):
    """The constant parameter of `InteriorPoint`.

    Attributes:
        step_fraction: The share of the way to the boundary beyond which no step goes.
    """

    method: ClassVar = interior_point.InteriorPoint
    step_fraction: float = constant(STEP_FRACTION, Span(0.8, 0.9999, below=1))

    def __call__(self, observation: Any, carry: None) -> tuple[interior_point.Parameters, None]:
        return interior_point.Parameters(step_fraction=jnp.asarray(self.step_fraction)), None
