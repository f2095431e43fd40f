"""What the drivers need of a policy."""

import abc
from typing import Any

import equinox as eqx

from unrolled_qp.methods.base import Method


class Policy(eqx.Module):
    """Maps what a method observes to its next parameters. Its array leaves are its weights."""

    method: eqx.AbstractClassVar[type[Method]]

    def init(self, observation: Any) -> Any:
        """The carry before the first step."""
        return None

    @abc.abstractmethod
    def __call__(self, observation: Any, carry: Any) -> tuple[Any, Any]:
        """The parameters of the next step, and the next carry."""
