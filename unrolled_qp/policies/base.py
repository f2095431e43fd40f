"""What the drivers need of a policy."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx

from unrolled_qp.methods.base import Method
from unrolled_qp.policies import constants


class TrainingDefaults(NamedTuple):
    """What `train` uses for the arguments that it is not given."""

    loss: str = "log-error"
    depth: int = 14
    gradient: str = "smoothed"
    learning_rate: float = 0.007


class Policy(eqx.Module):
    """Maps what a method observes to its next parameters. Its array leaves are its weights.

    A subclass names its `method` and defines `__call__`, and `init` if it has a memory.

    Attributes:
        method: The class of the method that it drives.
        training_defaults: What `train` uses for the arguments that it is not given.
    """

    method: eqx.AbstractClassVar[type[Method]]
    training_defaults: ClassVar[TrainingDefaults] = TrainingDefaults()

    def __check_init__(self) -> None:
        constants.check(self)

    def init(self, observation: Any) -> Any:
        """The carry before the first step."""
        return None

    @abc.abstractmethod
    def __call__(self, observation: Any, carry: Any) -> tuple[Any, Any]:
        """The parameters of the next step, and the next carry."""
