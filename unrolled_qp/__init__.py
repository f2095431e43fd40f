"""A learned solver for convex quadratic programs in JAX."""

import lazy_loader

# The names are in __init__.pyi. Each loads on first use, so that `--help` needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
