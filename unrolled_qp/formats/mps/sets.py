"""The named sets of values in RHS, RANGES and BOUNDS."""

import math
from typing import NamedTuple

import numpy as np

from unrolled_qp.formats.text import LineError, quote

# The index that stands for SIF's 'DEFAULT': every row or column without a value of its own.
DEFAULT = -1


class Given(NamedTuple):
    """A value for each row or column, NaN where the file has none, and its line."""

    values: np.ndarray
    lines: np.ndarray

    def filled(self, default: float | np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self.values), default, self.values)


class Sets:
    """The sets of one section. The first is the problem's, and the others are alternatives."""

    def __init__(self) -> None:
        self._sets: dict[str, dict[tuple[str, int], tuple[float, int]]] = {}
        self._current = ""

    def select(self, name: str, blank_continues: bool) -> None:
        """Makes `name` the set that takes the next values."""
        if self._sets and not blank_continues and bool(name) != bool(self._current):
            raise ValueError(
                "only some lines of this section name their set, or a field is missing. "
                "Give the set, the name and the number on every line."
            )
        self._current = name or self._current
        self._sets.setdefault(self._current, {})

    def put(self, index: int, value: float, line: int, side: str = "") -> None:
        chosen = self._sets[self._current]
        earlier, earlier_line = chosen.get((side, index), (value, line))
        # FR and then UP can only mean an upper bound.
        if earlier != value and not (side and math.isinf(earlier)):
            raise ValueError(
                f"gives {value:g} where line {earlier_line} gave {earlier:g}. Keep one of them."
            )
        chosen[side, index] = value, line

    def check_alternatives(self) -> None:
        """A set that changes nothing in the first may be meant to add to it."""
        names = list(self._sets)
        for name in names[1:]:
            first, later = self._sets[names[0]], self._sets[name]
            if not any(key in first for key in later):
                raise LineError(
                    min(line for _, line in later.values()),
                    f"set {quote(name)} could add to set {quote(names[0])} or be an alternative "
                    "to it. Give both one name, or remove one.",
                )

    def given(self, size: int, side: str = "") -> Given:
        first = next(iter(self._sets.values()), {})
        default, default_line = first.get((side, DEFAULT), (math.nan, 0))
        values, lines = np.full(size, default), np.full(size, default_line)
        for (its_side, index), (value, line) in first.items():
            if its_side == side and index != DEFAULT:
                values[index], lines[index] = value, line
        return Given(values, lines)
