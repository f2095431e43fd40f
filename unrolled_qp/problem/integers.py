"""Checking the counts and seeds that callers give."""

from typing import Any

import numpy as np


def positive(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} is {value!r}. Give a positive integer.")
    return int(value)


def non_negative(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer) or value < 0:
        raise ValueError(f"{name} is {value!r}. Give an integer, zero or more.")
    return int(value)


def seed(value: Any) -> int:
    """One that JAX takes in either precision."""
    if not isinstance(value, int | np.integer) or not 0 <= value < 2**31:
        raise ValueError(f"seed is {value!r}. Give an integer from 0 to 2**31 - 1.")
    return int(value)
