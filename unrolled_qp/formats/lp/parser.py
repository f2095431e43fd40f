"""Reading the tokens of an LP file, section by section, into a `Model`."""

import math
import re

from unrolled_qp.formats.lp.model import Expression, Model
from unrolled_qp.formats.lp.tokens import Tokens
from unrolled_qp.formats.text import INTEGERS, QUADRATIC_ROWS, LineError, parse_coefficient, quote

# Some writers list these headers even with nothing under them.
_REFUSED = {
    "integers": INTEGERS,
    "semi": f"semi-continuous and {INTEGERS}",
    "other": "this section belongs to integer programming, which is not supported. "
    "Give a convex QP.",
}
_SQUARE_FORM = "Write the quadratic terms as [ 2 x ^ 2 + 4 x * y ] / 2."
# The format allows nearly any name, so arithmetic that it lacks would pass for a new variable.
_NOT_A_NAME = re.compile(
    r"^[(),;.]|[,;]$|/[0-9.]+$|^nan$|[\x00-\x1f\u2010-\u2015\u2212\u2264\u2265\xb2\xb3\xb7\xd7]",
    re.IGNORECASE,
)


class Parser:
    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._model = Model()
        self._model.bounds.select("", blank_continues=True)

    def parse(self) -> Model:
        tokens = self._tokens
        self._read_objective()
        if tokens.kind == "header" and tokens.section == "constraints":
            tokens.take()
            while tokens.kind != "header":
                self._read_row()
        while tokens.kind == "header" and tokens.section != "end":
            self._read_later_section()
        if tokens.kind != "header":
            raise tokens.unexpected("+, - or Subject To")
        if not self._model.columns:
            raise ValueError("the problem has no variables. Name them in the objective.")
        tokens.take()
        if tokens.kind != "eof":
            raise ValueError(f"{quote(tokens.text)} follows End. Keep one problem, and End last.")
        return self._model

    def _read_objective(self) -> None:
        tokens, model = self._tokens, self._model
        if tokens.kind != "header" or tokens.section not in ("minimise", "maximise"):
            raise tokens.unexpected("Minimize or Maximize", "Give a file in CPLEX's LP format.")
        model.is_maximised = tokens.section == "maximise"
        tokens.take()
        if tokens.kind == "label":
            tokens.take()
        model.objective = self._expression(is_objective=True)
        if tokens.kind == "label" and list(model.columns) == ["multi", "objectives"]:
            raise ValueError("several objectives are not supported. Give one.")

    def _read_later_section(self) -> None:
        tokens = self._tokens
        section, line = tokens.section, tokens.line
        if section != "bounds" and section not in _REFUSED:
            raise ValueError(
                f"{quote(tokens.text)} is out of place. Give one objective, then the "
                "constraints, and then the bounds."
            )
        header = tokens.take()
        while tokens.kind != "header":
            if section in _REFUSED and tokens.kind != "eof":
                raise LineError(line, f"{header}: {_REFUSED[section]}")
            self._read_bound()

    def _read_row(self) -> None:
        """`terms <= number`, or `number <= terms <= number`."""
        tokens, line = self._tokens, self._tokens.line
        name = tokens.take() if tokens.kind == "label" else ""
        row, sides = self._expression(), {}
        if not row.linear and row.constant is not None:
            sides = _sides(self._sense(), row.constant, is_number_first=True)
            row = self._expression()
            if tokens.kind != "sense":
                raise LineError(line, "a row starts with a number. Put its variables on the left.")
        if math.isinf(row.constant or 0.0):
            raise LineError(line, "a term is infinite. Give finite ones.")
        sides = _both(sides, _sides(self._sense(), self._number()), line)
        if tokens.kind == "indicator":
            raise ValueError("indicator constraints are not supported. Give a convex QP.")
        self._require_new_line("Put a row's variables on its left, and each row on a new line.")
        lower, upper = sides.get("lower", -math.inf), sides.get("upper", math.inf)
        self._model.add_row(name, row, lower, upper, line)

    def _read_bound(self) -> None:
        """`x free`, or `number <= x <= number` with one side or both."""
        tokens, model, line = self._tokens, self._model, self._tokens.line
        sides: dict[str, float] = {}
        if tokens.kind in ("sign", "number"):
            value = self._number()
            sides = _sides(self._sense(), value, is_number_first=True)
        if tokens.text not in model.columns:
            model.unused[tokens.text] = line
        column = self._variable()
        if not sides and tokens.text.lower() == "free":
            sides = {"lower": -math.inf, "upper": math.inf}
            tokens.take()
        elif not sides or tokens.kind == "sense":
            sides = _both(sides, _sides(self._sense(), self._number()), line)
        self._require_new_line("Give each bound one variable, and a line of its own.")
        try:
            for side, value in sides.items():
                model.bounds.put(column, value, line, side)
        except ValueError as error:  # the next line has been read by now
            raise LineError(line, error) from error

    def _expression(self, is_objective: bool = False) -> Expression:
        tokens, expression = self._tokens, Expression()
        is_first = tokens.kind in ("number", "name") or tokens.text == "["
        while is_first or tokens.kind == "sign":
            is_first, sign = False, self._sign()
            if tokens.text != "[":
                self._read_term(expression, sign, may_be_infinite=not is_objective)
            elif is_objective:
                self._read_quadratic(sign)
            else:
                raise ValueError(QUADRATIC_ROWS)
        if tokens.kind == "symbol" and tokens.text in "*^":
            in_objective = f"found {tokens.text!r} after a variable. {_SQUARE_FORM}"
            raise ValueError(in_objective if is_objective else QUADRATIC_ROWS)
        return expression

    def _read_term(self, expression: Expression, value: float, may_be_infinite: bool) -> None:
        tokens = self._tokens
        if tokens.kind == "number":
            word = tokens.text
            value *= float(word) if may_be_infinite else parse_coefficient(word)
            tokens.take()
            if tokens.text == "*":
                tokens.take()
            elif tokens.kind != "name":
                expression.constant = (expression.constant or 0.0) + value
                return
            parse_coefficient(word)
        column = self._variable()
        expression.linear[column] = expression.linear.get(column, 0.0) + value

    def _read_quadratic(self, sign: float) -> None:
        tokens = self._tokens
        tokens.take()
        is_first = tokens.text != "]"
        while is_first or tokens.kind == "sign":
            is_first, value = False, sign * self._sign()
            if tokens.kind == "number":
                value *= parse_coefficient(tokens.text)
                tokens.take()
                if tokens.text == "*":
                    tokens.take()
            first = second = self._variable()
            if tokens.text == "*":
                tokens.take()
                second = self._variable()
            else:
                self._require("^", "2")
            self._model.add_product(first, second, value, tokens.line)
        self._require("]", "/", "2")  # without the division, readers disagree on the factor

    def _require(self, *words: str) -> None:
        for word in words:
            if self._tokens.text not in (word, f"{word}.0"):
                raise self._tokens.unexpected(repr(word), _SQUARE_FORM)
            self._tokens.take()

    def _require_new_line(self, fix: str) -> None:
        if not self._tokens.starts_line:
            raise self._tokens.unexpected("the end of the line", fix)

    def _variable(self) -> int:
        """The variables are numbered as they first appear."""
        tokens, columns = self._tokens, self._model.columns
        if tokens.kind != "name":
            raise tokens.unexpected("a variable")
        if (name := tokens.text) not in columns:
            if _NOT_A_NAME.search(name) or name.count("(") != name.count(")"):
                raise ValueError(
                    f"{quote(name)} does not look like a name. Write terms like - 1.5 x, in ASCII "
                    "and without parentheses, division or semicolons, or rename the variable."
                )
            columns[name] = len(columns)
        tokens.take()
        return columns[name]

    def _sign(self) -> float:
        sign = 1.0
        while self._tokens.kind == "sign":
            sign = -sign if self._tokens.take() == "-" else sign
        return sign

    def _number(self) -> float:
        sign = self._sign()
        if self._tokens.kind != "number":
            raise self._tokens.unexpected("a number", "Put the variables on the left.")
        return sign * float(self._tokens.take())

    def _sense(self) -> str:
        if self._tokens.kind != "sense":
            raise self._tokens.unexpected("+, -, <=, >= or =")
        return self._tokens.take()


def _sides(sense: str, value: float, is_number_first: bool = False) -> dict[str, float]:
    if not sense.strip("="):
        return {"lower": value, "upper": value}
    return {"upper" if ("<" in sense) != is_number_first else "lower": value}


def _both(first: dict[str, float], second: dict[str, float], line: int) -> dict[str, float]:
    if first.keys() & second:
        raise LineError(line, "the two comparisons do not make a range. Write it as 1 <= x <= 2.")
    return first | second
