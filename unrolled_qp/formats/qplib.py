"""The format of QPLIB (Furini et al., 2019): one record a line, in a fixed order."""

import re
from collections.abc import Callable

import numpy as np
import scipy.sparse

from unrolled_qp.formats import limits
from unrolled_qp.formats.assembly import Cost, Sides, assemble, with_infinities
from unrolled_qp.formats.content import Content
from unrolled_qp.formats.stated import Stated
from unrolled_qp.formats.text import (
    Entries,
    Lines,
    is_number,
    parse_bound,
    parse_coefficient,
    quote,
)

_COMMENT = re.compile(r"[!%#]")
_TYPE = re.compile(r"[LDCQ][CBMIG][NBLDCQ]")
_COUNT = re.compile(r"\+?[0-9]{1,18}")


def read_qplib(content: Content) -> Stated:
    lines = Lines(content)
    with lines.reading():
        records = _Records(lines, content.size)
        records.words("the name", 1, is_text=True)
        is_linear, has_rows = _read_type(records)
        is_maximised = _read_sense(records)
        n = records.dimension("variables")
        if n == 0:
            raise ValueError("the problem has no variables. Give at least one.")
        m = records.dimension("constraints") if has_rows else 0

        triangle = None if is_linear else records.matrix("the quadratic cost", (n, n))
        q, _ = records.vector("the linear cost", n, parse_coefficient)
        offset = parse_coefficient(*records.words("the constant of the cost", 1))
        matrix = scipy.sparse.csr_array((0, n))
        if has_rows:
            matrix = records.matrix("the constraint matrix", (m, n))

        infinity = parse_bound(*records.words("the value of infinity", 1))
        if infinity <= 0:
            raise ValueError(f"the value of infinity is {infinity:g}. Give one such as 1e20.")
        sides = Sides(np.zeros(0), np.zeros(0))
        if has_rows:
            sides = _read_sides(records, "constraint", m, infinity)
        bounds = _read_sides(records, "variable", n, infinity)
        _check_remainder(records, n, m, has_rows)

    # The cost is x'Tx/2 for the listed triangle T, so an entry is shared with its mirror image.
    cost = Cost(None if triangle is None else triangle / 2 + triangle.T / 2, q, offset)
    qp = assemble(cost.negated() if is_maximised else cost, matrix, sides, bounds)
    return Stated(qp, is_maximised)


class _Records:
    """Reads the next record as what the format expects there."""

    def __init__(self, lines: Lines, file_bytes: int) -> None:
        self._lines, self._file_bytes = lines, file_bytes
        self._records = (line for line in lines if not _COMMENT.match(line.lstrip()))

    def next_words(self) -> list[str]:
        """The words of the next record, or none at the end of the file."""
        return next(self._records, "").split()

    def words(self, what: str, count: int, is_text: bool = False) -> list[str]:
        words = self.next_words()
        if not words:
            raise ValueError(f"the file ends before {what}. It may be cut short.")
        if not is_text:
            words = _COMMENT.split(" ".join(words), maxsplit=1)[0].split()
        # Text after the fields is a comment, but bare numbers show that a count was wrong.
        has_surplus = len(words) > count and not is_text and all(map(is_number, words))
        if len(words) < count or has_surplus:
            raise ValueError(
                f"expected {what} in {count} field(s), but found {len(words)}. "
                "Check this line and the count above it."
            )
        return words[:count]

    def count(self, what: str, most: int | None = None) -> int:
        (word,) = self.words(f"the number of {what}", 1)
        if not _COUNT.fullmatch(word):
            raise ValueError(f"the number of {what} is {quote(word)}. Give a whole number.")
        if most is not None and int(word) > most:
            raise ValueError(f"{word} {what} are declared, but at most {most} fit. Correct it.")
        return int(word)

    def dimension(self, what: str) -> int:
        count = self.count(what)
        limits.check_dimension(count, what, self._file_bytes)
        return count

    def matrix(self, what: str, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        entries, (height, width) = Entries(), shape
        for _ in range(self.count(f"entries of {what}", most=height * width)):
            row, column, value = self.words(f"an entry of {what}", 3)
            position = _parse_index(row, height), _parse_index(column, width)
            entries.add(*position, parse_coefficient(value), self._lines.number)
        return entries.to_matrix(shape)

    def vector(
        self, what: str, size: int, parse: Callable[[str], float] = parse_bound
    ) -> tuple[np.ndarray, np.ndarray]:
        """A default with its exceptions, and the line that gave each value."""
        values = np.full(size, parse(*self.words(f"the default of {what}", 1)))
        default_line = self._lines.number
        lines = np.full(size, default_line)
        for _ in range(self.count(f"entries of {what}", most=size)):
            word, value = self.words(f"an entry of {what}", 2)
            index = _parse_index(word, size)
            if lines[index] != default_line:
                raise ValueError(f"repeats the entry of line {lines[index]}. Give each entry once.")
            values[index], lines[index] = parse(value), self._lines.number
        return values, lines

    def skip_names(self, what: str, size: int) -> None:
        for _ in range(self.count(f"{what} names", most=size)):
            index, _name = self.words(f"a {what} name", 2, is_text=True)
            _parse_index(index, size)


def _parse_index(word: str, size: int) -> int:
    if not (_COUNT.fullmatch(word) and 1 <= int(word) <= size):
        raise ValueError(f"{quote(word)} is not an index. Give a whole number from 1 to {size}.")
    return int(word) - 1


def _read_type(records: _Records) -> tuple[bool, bool]:
    """Whether the cost is linear, and whether there are constraints besides the bounds."""
    (word,) = records.words("the problem type", 1)
    if not _TYPE.fullmatch(word.upper()):
        raise ValueError(f"{quote(word)} is not a problem type. Give three letters such as QCL.")
    cost, variables, constraints = list(word.upper())
    if variables != "C":
        raise ValueError(f"type {word} has integer variables. Only continuous ones are supported.")
    if constraints not in "NBL":
        raise ValueError(f"type {word} has quadratic constraints. Only linear ones are supported.")
    return cost == "L", constraints == "L"


def _read_sense(records: _Records) -> bool:
    (word,) = records.words("the sense", 1)
    if not re.fullmatch(r"(min|max)(imi[sz]e)?", word.lower()):
        raise ValueError(f"{quote(word)} is not a sense. Give minimize or maximize.")
    return word.lower().startswith("max")


def _read_sides(records: _Records, what: str, size: int, infinity: float) -> Sides:
    lower, lower_lines = records.vector(f"the {what}s' lower bounds", size)
    upper, upper_lines = records.vector(f"the {what}s' upper bounds", size)
    sides = Sides(with_infinities(lower, infinity), with_infinities(upper, infinity))
    sides.check(lambda index: f"{what} {index + 1}", np.maximum(lower_lines, upper_lines))
    return sides


def _check_remainder(records: _Records, n: int, m: int, has_rows: bool) -> None:
    """Starting points and names are not kept, but only they show that the file is whole."""
    records.vector("the starting point", n)
    if has_rows:
        records.vector("the constraints' starting multipliers", m)
    records.vector("the bounds' starting multipliers", n)
    records.skip_names("variable", n)
    if has_rows:
        records.skip_names("constraint", m)
    surplus = records.next_words()
    if not has_rows and surplus[:1] == ["0"]:  # some writers count the names of no constraints
        surplus = records.next_words()
    if surplus:
        raise ValueError("a record follows the end of the problem. Check the counts above it.")
