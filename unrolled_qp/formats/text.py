"""What the text formats share: numbered lines, numbers, and lists of matrix entries."""

import contextlib
import functools
import io
import json
import math
import re
import warnings
from array import array
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import scipy.sparse

from unrolled_qp.formats import limits
from unrolled_qp.formats.content import Content

# Fortran writes 1.5D+03, and drops the letter before an exponent of three digits: 1.5-100.
_FORTRAN_NUMBER = re.compile(r"([+-]?[0-9.]+)(?:[dD]|(?=[+-][0-9]{3}$))([+-]?[0-9]+)")
_QUOTED_LENGTH = 40

INTEGERS = "integer variables are not supported. Give continuous variables only."
QUADRATIC_ROWS = "quadratic constraints are not supported. Give linear constraints only."


class LineError(ValueError):
    """A fault that knows its line."""

    def __init__(self, line: int, cause: object) -> None:
        super().__init__(f"line {line}: {cause}")


class Lines:
    """The lines of a text that are not blank. `number` is that of the last one read."""

    def __init__(self, content: Content, max_length: int = limits.MAX_LINE_LENGTH) -> None:
        if content.size > limits.MAX_LINES:
            ends = [(chunk.count(b"\n"), chunk.count(b"\r")) for chunk in content.chunks()]
            limits.check_lines(np.sum(ends, axis=0).max())
        self._content, self._max_length = content, max_length
        self.number = 1

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Starts at the first line, and puts the current one before a ValueError that has none."""
        encoding, file = json.detect_encoding(self._content.head(4)), self._content.file
        file.seek(0)
        # Names and comments come in any encoding: escaping keeps different bytes different.
        self._text = io.TextIOWrapper(file, encoding, errors="surrogateescape")
        self.number = 1
        try:
            yield
        except LineError:
            raise
        except ValueError as error:
            raise LineError(self.number, error) from error
        finally:
            self._text.detach()

    def __iter__(self) -> Iterator[str]:
        read_line = functools.partial(self._text.readline, self._max_length + 1)
        for number, line in enumerate(iter(read_line, ""), start=1):
            self.number = number
            if len(line) > self._max_length:
                raise ValueError(f"exceeds the limit of {self._max_length:,} characters.")
            if line := line.removesuffix("\x1a").rstrip():  # DOS ends a file with Ctrl-Z
                yield line


def warn_of_unused(path: Path, lines: Mapping[str, int]) -> None:
    """For the variables that only a bound names, since a misspelt name would lose that bound."""
    if lines:
        name, line = next(iter(lines.items()))
        others = f", as do {len(lines) - 1} more" if len(lines) > 1 else ""
        warnings.warn(
            f"{path}: line {line}: {quote(name)} has a bound but appears nowhere else{others}. "
            "It is read as a variable of its own, so check its spelling.",
            stacklevel=5,
        )


def quote(word: str) -> str:
    return repr(word if len(word) <= _QUOTED_LENGTH else word[:_QUOTED_LENGTH] + "...")


def number_or_nan(word: str) -> float:
    if "_" in word:  # Python alone reads 1_0 as ten
        return math.nan
    try:
        return float(word)
    except ValueError:
        fortran = _FORTRAN_NUMBER.fullmatch(word)
        return number_or_nan("e".join(fortran.groups())) if fortran else math.nan


def is_number(word: str) -> bool:
    return not math.isnan(number_or_nan(word))


def parse_bound(word: str) -> float:
    """A number that may be infinite."""
    value = number_or_nan(word)
    if math.isnan(value):
        raise ValueError(f"{quote(word)} is not a number. Write it like -1234.5 or 1.2e-3.")
    return value


def parse_coefficient(word: str) -> float:
    value = parse_bound(word)
    if math.isinf(value):
        raise ValueError(f"{quote(word)} is infinite. Give a finite coefficient.")
    return value


class Entries:
    """The entries of a matrix as a file lists them, each with its line."""

    def __init__(self) -> None:
        self.rows, self.columns, self.lines = array("i"), array("i"), array("i")
        self.values = array("d")

    def add(self, row: int, column: int, value: float, line: int) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)
        self.lines.append(line)

    def to_matrix(self, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        """The matrix of the nonzero entries. No position may be listed twice."""
        keys = np.asarray(self.rows, np.int64) * shape[1] + self.columns
        order = np.argsort(keys, kind="stable")
        repeats = np.flatnonzero(np.diff(keys[order]) == 0)
        if repeats.size:
            earliest = repeats[np.argmin(order[repeats + 1])]
            first, second = order[earliest : earliest + 2]
            raise LineError(
                self.lines[second],
                f"repeats an entry of line {self.lines[first]}, and could add to it or replace "
                "it. Give each entry once.",
            )
        matrix = scipy.sparse.csr_array((self.values, (self.rows, self.columns)), shape)
        matrix.eliminate_zeros()
        return matrix
