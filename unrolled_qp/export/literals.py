"""Numbers and arrays as C99 constants, which read back exactly."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

_TYPES = {"float64": "double", "float32": "float", "int32": "int32_t"}
_IN_A_LINE = {"float64": 4, "float32": 4, "int32": 12}


def literal(value: Any) -> str:
    """A mapping becomes an initialiser by names, and a string is C already."""
    if isinstance(value, Mapping):
        members = "".join(f".{name} = {literal(member)},\n" for name, member in value.items())
        return "{\n" + "".join(f"  {line}\n" for line in members.splitlines()) + "}"
    if isinstance(value, str):
        return value
    number = np.asarray(value).item()
    return str(number).lower() if isinstance(number, int) else _real(number)


def definition(name: str, array: np.ndarray) -> str:
    """C has no empty arrays, so an empty one gets a zero."""
    kind, width = _TYPES[array.dtype.name], _IN_A_LINE[array.dtype.name]
    numbers = list(map(str if array.dtype.kind == "i" else _real, array.tolist() or [0]))
    lines = (", ".join(numbers[first : first + width]) for first in range(0, len(numbers), width))
    return f"const {kind} {name}[{len(numbers)}] = {{\n  " + ",\n  ".join(lines) + "\n};"


def _real(number: float) -> str:
    """The shortest decimal of a double. That of a widened float narrows to the same float."""
    if math.isfinite(number):
        return repr(number)
    return "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"
