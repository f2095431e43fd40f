"""Drawing the problems of each update, on the device if there is room for them."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from unrolled_qp.kkt import capacity
from unrolled_qp.learn.data.dataset import Examples
from unrolled_qp.problem.held import rounded

_SHARE_OF_MEMORY = 0.25


class Sample(NamedTuple):
    """What one update of the weights draws."""

    examples: Examples
    total_problems: np.integer
    seed: np.integer


class _Copy(NamedTuple):
    group: Examples  # so that no other group gets its id
    on_device: Examples
    size: int  # in bytes


def room_on_device() -> float:
    """The bytes for copies of the training problems.

    On a CPU a copy would only double the memory. Several devices get their shares from the host.
    """
    if jax.default_backend() == "cpu" or jax.device_count() > 1:
        return 0
    return _SHARE_OF_MEMORY * capacity.memory_limit()


class Sampler:
    """A group of problems is copied to the device when it is first drawn, if it fits in `room`."""

    def __init__(self, batch_size: int, seed: int, dtype: np.dtype, room: float) -> None:
        self.dtype = dtype
        self._batch_size, self._seed, self._room = batch_size, seed, room
        self._copies: dict[int, _Copy] = {}

    def draw(self, groups: list[Examples], step: int) -> Sample:
        """Draws depend on the step alone, so a resumed run repeats an unbroken one exactly."""
        rng = np.random.default_rng([self._seed, step])
        sizes = np.array([len(group.problems) for group in groups])
        chosen = rng.choice(len(sizes), p=sizes / sizes.sum())
        is_small = sizes[chosen] < self._batch_size
        members = rng.choice(sizes[chosen], self._batch_size, replace=is_small)
        # A stream drops its oldest groups.
        self._copies = {key: self._copies[key] for key in map(id, groups) if key in self._copies}
        return Sample(self._select(groups[chosen], members), sizes.sum(), rng.integers(2**31))

    def _select(self, group: Examples, members: np.ndarray) -> Examples:
        if id(group) not in self._copies:
            # With a power of two of problems, a stream's groups share few programs that gather.
            count = len(group.problems)
            padded = 1 << (count - 1).bit_length()
            numbers = sum(leaf.size for leaf in jax.tree.leaves(group)) // count * padded
            size = numbers * self.dtype.itemsize
            if size + sum(copy.size for copy in self._copies.values()) > self._room:
                return self._rounded(group.select(members))
            whole = self._rounded(group.select(np.arange(padded) % count))
            self._copies[id(group)] = _Copy(group, jax.device_put(whole), size)
        return _gather(self._copies[id(group)].on_device, members)

    def _rounded(self, examples: Examples) -> Examples:
        return jax.tree.map(lambda array: rounded(array, self.dtype), examples)


@jax.jit
def _gather(examples: Examples, members: Array) -> Examples:
    """Apart from the update, which then compiles once for groups of any size."""
    return jax.tree.map(lambda array: array[members], examples)
