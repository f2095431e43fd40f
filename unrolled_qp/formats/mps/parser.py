"""Reading the lines of an MPS file, section by section, into a `Model`."""

import math
import re
from fractions import Fraction

from unrolled_qp.formats.mps import sections
from unrolled_qp.formats.mps.layout import VALUELESS_BOUNDS, FixedLayout, Layout, Record
from unrolled_qp.formats.mps.model import Model
from unrolled_qp.formats.mps.sets import DEFAULT, Sets
from unrolled_qp.formats.text import (
    INTEGERS,
    QUADRATIC_ROWS,
    LineError,
    Lines,
    parse_bound,
    parse_coefficient,
    quote,
)

# What each type of bound sets. None stands for the line's number.
_BOUNDS: dict[str, dict[str, float | None]] = {
    "LO": {"lower": None},
    "UP": {"upper": None},
    "FX": {"lower": None, "upper": None},
    "FR": {"lower": -math.inf, "upper": math.inf},
    "MI": {"lower": -math.inf},
    "PL": {"upper": math.inf},
}
_SIF_BOUNDS = {"XL": "LO", "XU": "UP", "XX": "FX", "XR": "FR", "XM": "MI", "XP": "PL"}
_MARKER = re.compile(r"""\s['"]?MARKER['"]?\s+['"]?([A-Z]+)['"]?\s*$""", re.IGNORECASE)
# PuLP's only sign of a maximisation, unless it is asked for OBJSENSE.
_SENSE_COMMENT = re.compile(r"\s*\*\s*SENSE\s*:\s*(MIN|MAX)IMI[SZ]E", re.IGNORECASE)
_LONG_NUMBER = re.compile(r"[+-]?([0-9]\.[0-9]{17,40}e[+-][0-9]{1,3})")
_PREAMBLE = ("", "NAME", "ENDATA")


class Parser:
    def __init__(self, lines: Lines, layout: type[Layout]) -> None:
        self._lines = lines
        self._model = Model()
        self._layout = layout(self._model.rows, self._model.columns)
        self._section = ""
        self._opened: dict[str, int] = {}  # the line of each section's header
        self._settings: dict[str, str] = {}  # OBJSENSE and OBJNAME
        self._has_groups = False
        self._last_column = ""
        self._is_integer = False
        self._readers = {
            "ROWS": self._read_row,
            "COLUMNS": self._read_column,
            "RHS": lambda record: self._read_row_values(record, self._model.right_sides),
            "RANGES": lambda record: self._read_row_values(record, self._model.ranges),
            "BOUNDS": self._read_bound,
            "QUADOBJ": self._read_quadratic,
        }

    def parse(self) -> Model:
        commented_sense = ""
        for line in self._lines:
            if "*" in line and (comment := _SENSE_COMMENT.fullmatch(line)):
                commented_sense = comment[1].upper()
            elif line[0] != "*":
                self._read_line(self._layout.without_comment(line))
        if self._section != "ENDATA":
            raise ValueError("the file ends without ENDATA. It may be cut short.")
        if not self._model.columns:
            raise ValueError("the problem has no variables. List them under COLUMNS.")
        if "OBJSENSE" not in self._settings:
            self._model.is_maximised = commented_sense == "MAX"
        if commented_sense or self._opened.get("OBJSENSE", math.inf) < self._opened.get("NAME", 0):
            self._model.unused.clear()  # PuLP wrote the file, and misspells nothing
        self._model.objective_rows = self._find_objective()
        return self._model

    def _read_line(self, line: str) -> None:
        if not line or line.isspace():
            return
        section = self._section
        is_preamble = section in _PREAMBLE or section in self._settings
        if header := sections.find_header(line, is_preamble):
            self._open(*header)
        elif section in ("OBJSENSE", "OBJNAME"):
            self._read_setting(line.strip())
        elif section == "COLUMNS" and (marker := _MARKER.search(line)):
            self._read_marker(marker[1].upper())
        elif section not in ("HINTS", "ENDATA"):
            self._read_data(line)

    def _read_data(self, line: str) -> None:
        try:
            if self._section not in self._readers:
                raise ValueError(f"expected a section such as ROWS, found {quote(line.strip())}.")
            self._readers[self._section](self._layout.split(line, self._section))
        except ValueError as error:
            # These only explain a failure, since in the free layout a name can look like either.
            if line[0] == " " and line[1:4].strip().upper() in sections.SIF_PROGRAM_CODES:
                raise ValueError(sections.SIF_PROGRAM) from error
            if len(line.split()) == 1 and not line[0].isspace():
                raise ValueError(f"unknown section {quote(line)}. Check its spelling.") from error
            raise

    def _open(self, header: str, argument: str) -> None:
        if header in sections.REFUSED:
            raise ValueError(f"{header}: {sections.REFUSED[header]}")
        section, is_appended = sections.SECTIONS[header], "ENDATA" in self._opened
        if self._section in ("OBJSENSE", "OBJNAME") and self._section not in self._settings:
            raise LineError(self._opened[self._section], f"{self._section} has no value. Add one.")
        if is_appended and section not in ("NAME", "QUADOBJ", "ENDATA"):
            raise ValueError(f"{header} follows ENDATA. Keep one problem, with ENDATA at its end.")
        if header == "QSECTION" and argument:
            self._check_quadratic_row(argument)
        if section in self._opened and section not in ("NAME", "HINTS", "ENDATA"):
            raise ValueError(f"{header} repeats the section of line {self._opened[section]}.")
        self._section, self._opened[section] = section, self._lines.number

        if header == "GROUPS":
            self._has_groups = True
        elif section == "QUADOBJ":
            # Writers disagree on QSECTION, and on a section appended after ENDATA.
            self._model.may_list_one_triangle = header != "QMATRIX"
            self._model.may_list_both_triangles = is_appended or header in ("QMATRIX", "QSECTION")
        elif section in ("OBJSENSE", "OBJNAME") and argument:
            self._read_setting(argument)

    def _read_setting(self, value: str) -> None:
        if self._section in self._settings:
            raise ValueError(f"{self._section} has a second value, {quote(value)}. Keep one.")
        self._settings[self._section] = value
        if self._section == "OBJSENSE":
            if not re.fullmatch(r"(MIN|MAX)(IMI[SZ]E)?", value.upper()):
                raise ValueError(f"{quote(value)} is not a sense. Give MIN or MAX.")
            self._model.is_maximised = value.upper().startswith("MAX")

    def _find_objective(self) -> list[int]:
        """The row that OBJNAME names, or else the first N row. SIF adds up all its N groups."""
        free_rows = [row for row, kind in enumerate(self._model.row_types) if kind == "N"]
        name = self._settings.get("OBJNAME")
        if name is None:
            return free_rows if self._has_groups else free_rows[:1]
        if self._model.rows.get(name) not in free_rows:
            cause = f"OBJNAME {quote(name)} is not a row of type N. Name one that is."
            raise LineError(self._opened["OBJNAME"], cause)
        return [self._model.rows[name]]

    def _check_quadratic_row(self, name: str) -> None:
        if self._index(name, "row") not in self._find_objective():
            raise ValueError(f"{quote(name)} is not the objective: {QUADRATIC_ROWS}")

    def _read_row(self, record: Record) -> None:
        model, kind = self._model, record.code.removeprefix("X")
        if kind not in ("N", "E", "L", "G"):
            raise ValueError(f"{quote(record.code)} is not a type of row. Give N, E, L or G.")
        if not record.name or (record.pairs and not self._has_groups):
            raise ValueError("expected a row's type and its name, and nothing else.")
        row = model.rows.setdefault(record.name, len(model.rows))
        if row == len(model.row_types):
            model.row_types.append(kind)
        elif not record.pairs or kind != model.row_types[row]:
            raise ValueError(f"row {quote(record.name)} is declared twice. Rename one.")
        for name, value in record.pairs:  # SIF may list the matrix by rows
            column = self._index(name, "column")
            model.coefficients.add(row, column, parse_coefficient(value), self._lines.number)

    def _read_marker(self, kind: str) -> None:
        if kind not in ("INTORG", "INTEND"):
            raise ValueError(f"marker {quote(kind)} is not supported. Give a convex QP.")
        self._is_integer = kind == "INTORG"

    def _read_column(self, record: Record) -> None:
        model, name = self._model, record.name or self._last_column
        if self._is_integer:
            raise ValueError(f"{quote(name)} follows the marker INTORG: {INTEGERS}")
        # SIF may declare bare variables, and list their entries with the rows that follow.
        is_declaration = not model.rows and not record.pairs and " " not in name
        if not is_declaration or record.code not in ("", "X"):
            _check_pairs(record)
        if not name:
            raise ValueError("the column has no name. Give one.")
        self._last_column = name
        column = model.columns.setdefault(name, len(model.columns))
        for row_name, value in record.pairs:
            row = self._index(row_name, "row")
            model.coefficients.add(row, column, parse_coefficient(value), self._lines.number)

    def _read_row_values(self, record: Record, sets: Sets) -> None:
        _check_pairs(record)
        sets.select(record.name, blank_continues=isinstance(self._layout, FixedLayout))
        for name, value in record.pairs:
            row = self._index(name, "row", may_be_default=self._section == "RHS")
            sets.put(row, number := parse_bound(value), self._lines.number)
            is_range = self._section == "RANGES" and math.isfinite(number)
            if is_range and (digits := _LONG_NUMBER.fullmatch(value)):
                excess = Fraction(digits[1]) - Fraction(abs(number))
                sets.put(row, float(excess), self._lines.number, "excess")

    def _read_bound(self, record: Record) -> None:
        code, sets = _SIF_BOUNDS.get(record.code, record.code), self._model.bounds
        if code in ("BV", "LI", "UI"):
            raise ValueError(f"bound {code}: {INTEGERS}")
        if code in ("SC", "SI"):
            raise ValueError(f"bound {code}: semi-continuous and {INTEGERS}")
        if code not in _BOUNDS:
            raise ValueError(
                f"{quote(code)} is not a type of bound. Give LO, UP, FX, FR, MI or PL."
            )
        if len(record.pairs) != 1 or not (record.pairs[0][1] or code in VALUELESS_BOUNDS):
            raise ValueError(f"expected the bound {code} to have a set, a column and a number.")
        name, word = record.pairs[0]
        sets.select(record.name, blank_continues=isinstance(self._layout, FixedLayout))
        if self._declare(name):
            self._model.unused[name] = self._lines.number
        column, value = self._index(name, "column", may_be_default=True), parse_bound(word or "0")
        for side, fixed in _BOUNDS[code].items():
            sets.put(column, value if fixed is None else fixed, self._lines.number, side)

    def _read_quadratic(self, record: Record) -> None:
        _check_pairs(record)
        for name in (record.name, *(name for name, _ in record.pairs)):
            self._declare(name)
            self._model.unused.pop(name, None)
        row = self._index(record.name, "column")
        for name, value in record.pairs:
            column = self._index(name, "column")
            self._model.quadratic.add(row, column, parse_coefficient(value), self._lines.number)

    def _declare(self, name: str) -> bool:
        """Adds a column that COLUMNS left out, as HiGHS and PuLP do if it has no entries there.

        A name with a space may be two fields of the free layout, and one in quotes is SIF's.
        """
        columns = self._model.columns
        if name in columns or not name or " " in name or name.startswith("'"):
            return False
        if self._has_groups or "COLUMNS" not in self._opened:
            return False
        columns[name] = len(columns)
        return True

    def _index(self, name: str, what: str, may_be_default: bool = False) -> int:
        index = (self._model.rows if what == "row" else self._model.columns).get(name)
        if index is not None:
            return index
        if may_be_default and name.upper() == "'DEFAULT'":
            return DEFAULT
        if name.upper() in ("'DEFAULT'", "'SCALE'", "'INTEGER'", "'ZERO-ONE'"):
            raise ValueError(f"SIF's {name} is not supported here. Give the problem as plain QPS.")
        raise ValueError(
            f"unknown {what} {quote(name)}. Declare it under {what.upper()}S first, spelled alike."
        )


def _check_pairs(record: Record) -> None:
    if record.code not in ("", "X"):
        raise ValueError(f"{quote(record.code)} stands before the name. Remove it.")
    if not record.pairs or not all(map(all, record.pairs)):
        raise ValueError("a name or number is missing. Give each name its number.")
