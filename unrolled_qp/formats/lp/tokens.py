"""Splitting an LP file into section headers, labels, names, numbers and operators."""

import re
from collections.abc import Iterator

from unrolled_qp.formats.text import Lines, quote

# Each section, with the ways to spell its header.
_HEADERS = {
    "minimise": "minimi[sz]e|minimum|min",
    "maximise": "maximi[sz]e|maximum|max",
    "constraints": r"subject\s+to|such\s+that|s\.t\.?|st\.?",
    "bounds": "bounds?",
    "other": r"general\s+constraints?|gen(?:eral\s+)?constrs?|gencons|lazy\s+constraints"
    r"|user\s+cuts|sos[12]?|pwl(?:obj)?|scenario",
    "integers": "generals?|gen|integers?|binary|binaries|bin",
    "semi": r"semi[-\s]continuous|semis?",
    "end": "end",
}
_HEADER = re.compile(
    rf"\s*(?:{'|'.join(f'(?P<{name}>{forms})' for name, forms in _HEADERS.items())})(?=[\s:]|$)",
    re.IGNORECASE,
)
_LABEL = re.compile(r"\s*([^\s:]+)\s*:")
_TOKEN = re.compile(
    r"""
      (?P<indicator> <?-> )
    | (?P<sign> [-+] )
    | (?P<sense> <=? | >=? | =[<>=]? )
    | (?P<number> (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:e[-+]?[0-9]+)? | inf(?:inity)?(?![^\s<>=+-]) )
    | (?P<symbol> [][*^/:] )
    | (?P<name> (?: [^][\s*^:<>=+-]++ | \[ [^][\s*^]* \] )+ )  # Gurobi writes x[-1,2]
    """,
    re.IGNORECASE | re.VERBOSE,
)
# What follows a variable that is named like a header.
_AFTER_VARIABLE = re.compile(r"[-+*^<>=\]]|:.|free$", re.IGNORECASE)
# The comment with which HiGHS, or PuLP, Pyomo and GLPK, start a file.
_GENERATED = re.compile(r"\\ File written by HiGHS|\\\*.*\*\\$")


class Tokens:
    """The current token, which `take` moves on from. Its line is the last one read."""

    def __init__(self, lines: Lines) -> None:
        self.kind, self.text, self.starts_line = "", "", True
        self.section = ""  # that of the last header
        self.is_generated = False
        self._lines = lines
        self._rest = self._split()
        self.take()

    @property
    def line(self) -> int:
        return self._lines.number

    def take(self) -> str:
        text = self.text
        self.kind, self.text, self.starts_line = next(self._rest, ("eof", "", True))
        return text

    def unexpected(self, wanted: str, fix: str = "") -> ValueError:
        if self.kind == "eof":
            return ValueError("the file ends without End. It may be cut short.")
        return ValueError(f"expected {wanted}, found {quote(self.text)}. {fix}".rstrip())

    def _split(self) -> Iterator[tuple[str, str, bool]]:
        for line in self._lines:
            if not self.section and _GENERATED.match(line):
                self.is_generated = True
            line = line.partition("\\")[0].rstrip()
            if header := self._header(line):
                self.section = str(header.lastgroup)
                yield "header", header[0].strip(), True
                line = line[header.end() :].lstrip().removeprefix(":")
            starts_line = True
            if label := _LABEL.match(line):
                yield "label", label[1], True
                line, starts_line = line[label.end() :], False
            for token in _TOKEN.finditer(line):
                yield str(token.lastgroup), token[0], starts_line
                starts_line = False

    def _header(self, line: str) -> re.Match[str] | None:
        """Writers do not keep variables and rows from being named `max`, `bin` or `end`."""
        header = _HEADER.match(line)
        if header is None or self.kind in ("sign", "sense") or self.text in ("*", "["):
            return None
        rest = line[header.end() :].strip()
        is_in_objective = self.section in ("minimise", "maximise")
        if not self.section or (is_in_objective and header["constraints"]):
            return header
        if rest == ":" and not (is_in_objective and self.kind == "header"):
            raise ValueError(
                f"{quote(line.strip())} could start a section or name a row. "
                "Remove the colon, or rename the row."
            )
        return None if rest == ":" or _AFTER_VARIABLE.match(rest) else header
