"""A learned solver for convex quadratic programs in JAX."""

import lazy_loader

from unrolled_qp import forks as _forks  # noqa: F401 (it must see every fork)

# The names are in __init__.pyi. Each loads on first use, so that `--help` needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
