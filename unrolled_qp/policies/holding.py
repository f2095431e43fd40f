"""Whether a derivative of unrolled steps follows a policy's response to what it sees."""

from typing import TypeVar

import jax
from jax import lax

Tree = TypeVar("Tree")

following = jax.make_user_context(False)  # which is part of the key of JAX's caches


def held(inputs: Tree) -> Tree:
    """By default a policy's inputs count as constants, or gradients through many steps explode."""
    return inputs if following.value else lax.stop_gradient(inputs)
