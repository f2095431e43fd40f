"""Splitting a data line into its fields, by columns or by white space."""

import abc
import re
from collections.abc import Container
from typing import NamedTuple

from unrolled_qp.formats.text import is_number

VALUELESS_BOUNDS = ("FR", "MI", "PL", "BV", "XR", "XM", "XP")
_WORD = re.compile(r"\S+")
_CARD_WIDTH = 72
_CARD_NUMBER = re.compile(r" +\S{1,8}")  # in columns 73 to 80


class LayoutError(ValueError):
    """A line has fields too many, too few or out of place."""


class Record(NamedTuple):
    """A data line. An absent field is empty."""

    code: str  # the type of a row or bound, in upper case
    name: str  # the row, column or set that the line is about
    pairs: list[tuple[str, str]]  # other names, each with its number


class Layout(abc.ABC):
    def __init__(self, rows: Container[str], columns: Container[str]) -> None:
        """`rows` and `columns` hold the names declared so far."""
        self._rows, self._columns = rows, columns

    @abc.abstractmethod
    def split(self, line: str, section: str) -> Record: ...

    def without_comment(self, line: str) -> str:
        """Cuts the line at a word that starts with $ or *, unless that word is a name."""
        if "$" not in line and "*" not in line:
            return line
        line = line.expandtabs()
        for position, word in enumerate(_WORD.finditer(line)):
            if word[0][0] not in "$*":
                continue
            name, may_be_new = self._name_at(line, word, position)
            is_known = name in self._rows or name in self._columns
            if not is_known and not (may_be_new and name.strip("$*")):
                return line[: word.start()]
        return line

    def _name_at(self, line: str, word: re.Match[str], position: int) -> tuple[str, bool]:
        """The name that a word would be part of, and whether it stands where names are new."""
        return word[0], position < 2


class FixedLayout(Layout):
    """Each field has its columns, so a name may hold spaces or be left out."""

    # A number may spill into the gaps beside it.
    card = re.compile(r" (.{2}) (.{8})  (.{8}) (.{15}) (.{8}) (.{23}) +")
    name_columns = (slice(4, 12), slice(14, 22), slice(39, 47))

    def split(self, line: str, section: str) -> Record:
        card = self.card.fullmatch(line.expandtabs().ljust(_CARD_WIDTH))
        if card is None:
            raise LayoutError("a field is outside its columns. Align it with the lines above.")
        code, name, first, value, second, second_value = map(str.strip, card.groups())
        if " " in value or " " in second_value:
            raise LayoutError("a number holds a space. Align the fields with the lines above.")
        pairs = [pair for pair in ((first, value), (second, second_value)) if any(pair)]
        return Record(code.upper(), name, pairs)

    def without_comment(self, line: str) -> str:
        if _CARD_WIDTH < len(line) <= 80 and _CARD_NUMBER.fullmatch(line, _CARD_WIDTH - 1):
            line = line[:_CARD_WIDTH]
        return super().without_comment(line)

    def _name_at(self, line: str, word: re.Match[str], position: int) -> tuple[str, bool]:
        for columns in self.name_columns:
            if position and columns.start <= word.start() < columns.stop:
                return line[columns].strip(), columns == self.name_columns[0]
        return word[0], position == 0


class SifLayout(FixedLayout):
    """SIF widens each name to ten columns, which leaves no gap after it."""

    card = re.compile(r" (.{2}) (.{10})(.{10})(.{14}) (.{10})(.{22}) +")
    name_columns = (slice(4, 14), slice(14, 24), slice(39, 49))


class FreeLayout(Layout):
    """White space parts the fields, so their number tells whether a set has a name."""

    def split(self, line: str, section: str) -> Record:
        words = line.split()
        code = words.pop(0).upper() if section in ("ROWS", "BOUNDS") else ""
        if section == "BOUNDS" and code in VALUELESS_BOUNDS and self._lacks_value(words):
            words.append("")
        if section in ("RHS", "RANGES", "BOUNDS") and len(words) % 2 == 0:
            words.insert(0, "")
        if len(words) % 2 == 0:
            raise LayoutError(
                f"{len(line.split())} field(s) do not make a line of {section}. A name or number "
                "is missing, or a name holds a space, which needs the fixed layout throughout."
            )
        return Record(code, words[0], list(zip(words[1::2], words[2::2], strict=True)))

    def _lacks_value(self, words: list[str]) -> bool:
        """Some writers give a number even to a bound that needs none."""
        if len(words) == 2:
            return words[1] in self._columns or not is_number(words[1])
        return len(words) == 1
