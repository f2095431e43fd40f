"""What an LP file holds, and the problem that it means."""

import dataclasses
from dataclasses import field

import numpy as np
import scipy.sparse

from unrolled_qp.formats.assembly import Cost, Sides, assemble, row_names
from unrolled_qp.formats.mps.sets import Sets
from unrolled_qp.formats.stated import Stated
from unrolled_qp.formats.text import Entries, LineError, quote


@dataclasses.dataclass
class Expression:
    """Terms with the same variables add up."""

    linear: dict[int, float] = field(default_factory=dict)
    constant: float | None = None


@dataclasses.dataclass
class Model:
    columns: dict[str, int] = field(default_factory=dict)
    unused: dict[str, int] = field(default_factory=dict)  # lines of variables only in Bounds
    is_maximised: bool = False
    objective: Expression = field(default_factory=Expression)
    quadratic: Entries = field(default_factory=Entries)  # of P, which may repeat
    rows: list[str] = field(default_factory=list)
    row_lines: list[int] = field(default_factory=list)
    sides: list[tuple[float, float]] = field(default_factory=list)
    coefficients: Entries = field(default_factory=Entries)
    bounds: Sets = field(default_factory=Sets)

    def add_row(self, name: str, row: Expression, lower: float, upper: float, line: int) -> None:
        for column, value in row.linear.items():
            self.coefficients.add(len(self.rows), column, value, line)
        self.rows.append(name or f"R{len(self.rows) + 1}")
        self.row_lines.append(line)
        self.sides.append((lower - (row.constant or 0.0), upper - (row.constant or 0.0)))

    def add_product(self, first: int, second: int, value: float, line: int) -> None:
        """A term of `[ ... ] / 2`."""
        if first == second:
            self.quadratic.add(first, first, value, line)
        else:
            self.quadratic.add(min(first, second), max(first, second), value / 2, line)

    def stated(self) -> Stated:
        matrix = self.coefficients.to_matrix((len(self.rows), len(self.columns)))
        sides = Sides(*np.reshape(self.sides, (-1, 2)).T)
        sides.check(lambda index: f"row {quote(self.rows[index])}", np.array(self.row_lines))
        qp = assemble(self._cost(), matrix, sides, self._bounds())
        names = {"x": list(self.columns), **row_names(self.rows, sides)}
        return Stated(qp, self.is_maximised, names)

    def _cost(self) -> Cost:
        n, linear, listed = len(self.columns), self.objective.linear, self.quadratic
        q = np.zeros(n)
        q[list(linear)] = list(linear.values())
        triangle = scipy.sparse.csr_array((listed.values, (listed.rows, listed.columns)), (n, n))
        P = triangle + scipy.sparse.triu(triangle, 1).T if listed.values else None
        cost = Cost(P, q, self.objective.constant or 0.0)
        return cost.negated() if self.is_maximised else cost

    def _bounds(self) -> Sides:
        lower, upper = (self.bounds.given(len(self.columns), side) for side in Sides._fields)
        names = list(self.columns)
        # MPS would lift the default lower bound here, and CPLEX would keep it.
        for column in np.flatnonzero(np.isnan(lower.values) & (upper.values < 0))[:1]:
            raise LineError(
                upper.lines[column],
                f"{quote(names[column])} has a negative upper bound, and by default a lower bound "
                "of 0. Give its lower bound too, which may be -inf.",
            )
        bounds = Sides(lower.filled(0.0), upper.filled(np.inf))
        lines = np.maximum(lower.lines, upper.lines)
        bounds.check(lambda index: f"variable {quote(names[index])}", lines)
        return bounds
