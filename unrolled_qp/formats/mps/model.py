"""What the sections of an MPS file hold, and the problem that they mean together."""

import dataclasses
import math
from dataclasses import field

import numpy as np
import scipy.sparse

from unrolled_qp.formats.assembly import Cost, Sides, assemble, row_names, with_infinities
from unrolled_qp.formats.mps.sets import Sets
from unrolled_qp.formats.stated import Stated
from unrolled_qp.formats.text import Entries, LineError, quote


@dataclasses.dataclass
class Model:
    rows: dict[str, int] = field(default_factory=dict)
    row_types: list[str] = field(default_factory=list)
    columns: dict[str, int] = field(default_factory=dict)
    unused: dict[str, int] = field(default_factory=dict)  # lines of columns only in BOUNDS
    coefficients: Entries = field(default_factory=Entries)
    right_sides: Sets = field(default_factory=Sets)
    ranges: Sets = field(default_factory=Sets)
    bounds: Sets = field(default_factory=Sets)
    quadratic: Entries = field(default_factory=Entries)
    may_list_one_triangle: bool = True
    may_list_both_triangles: bool = False
    objective_rows: list[int] = field(default_factory=list)
    is_maximised: bool = False

    def stated(self) -> Stated:
        for sets in (self.right_sides, self.ranges, self.bounds):
            sets.check_alternatives()
        matrix = self.coefficients.to_matrix((len(self.rows), len(self.columns)))
        constraints = np.flatnonzero(np.array(self.row_types, str) != "N")
        sides = self._sides(constraints)
        qp = assemble(self._cost(matrix), matrix[constraints], sides, self._bounds())
        rows = list(np.array(list(self.rows), object)[constraints])
        return Stated(qp, self.is_maximised, {"x": list(self.columns), **row_names(rows, sides)})

    def _cost(self, matrix: scipy.sparse.csr_array) -> Cost:
        rows = np.array(self.objective_rows, int)
        right_sides = self.right_sides.given(len(self.rows))
        constants = right_sides.filled(0.0)[rows]
        if np.isinf(constants).any():
            line = right_sides.lines[rows][np.isinf(constants)][0]
            raise LineError(line, "the objective's constant is infinite. Give a finite one.")
        cost = Cost(self._hessian(), matrix[rows].sum(axis=0), 0.0 - float(constants.sum()))
        return cost.negated() if self.is_maximised else cost

    def _sides(self, constraints: np.ndarray) -> Sides:
        right_sides, ranges = (s.given(len(self.rows)) for s in (self.right_sides, self.ranges))
        types = np.array(self.row_types, str)[constraints]
        rhs = right_sides.filled(0.0)[constraints]
        span = with_infinities(ranges.values[constraints])
        span = np.where(np.isnan(span), np.where(types == "E", 0.0, np.inf), span)
        # The sign of a range matters only on E rows, where it picks the side that moves.
        opens_down = (types == "L") | ((types == "E") & (span < 0))
        with np.errstate(invalid="ignore", over="ignore"):
            lower = np.where(np.isinf(span), -np.inf, rhs - abs(span))
            upper = np.where(np.isinf(span), np.inf, rhs + abs(span))
        # The digits beyond a float's let a range reach every side exactly.
        excess = self.ranges.given(len(self.rows), "excess").filled(0.0)[constraints]
        for row in np.flatnonzero((excess != 0) & np.isfinite(span) & np.isfinite(rhs)):
            width = abs(span[row]), excess[row]
            lower[row], upper[row] = -math.fsum([-rhs[row], *width]), math.fsum([rhs[row], *width])
        sides = Sides(np.where(opens_down, lower, rhs), np.where(opens_down, rhs, upper))
        sides.check(
            lambda index: f"row {quote(list(self.rows)[constraints[index]])}",
            np.maximum(right_sides.lines, ranges.lines)[constraints],
        )
        return sides

    def _bounds(self) -> Sides:
        lower, upper = (self.bounds.given(len(self.columns), side) for side in Sides._fields)
        # A negative upper bound lifts the default lower bound of zero.
        bounds = Sides(lower.filled(np.where(upper.values < 0, -np.inf, 0.0)), upper.filled(np.inf))
        bounds.check(
            lambda index: f"column {quote(list(self.columns)[index])}",
            np.maximum(lower.lines, upper.lines),
        )
        return bounds

    def _hessian(self) -> scipy.sparse.csr_array | None:
        if not self.quadratic.values:
            return None
        listed = self.quadratic.to_matrix((len(self.columns),) * 2)
        rows, columns = np.asarray(self.quadratic.rows), np.asarray(self.quadratic.columns)
        values, mirrored = np.asarray(self.quadratic.values), listed[columns, rows]
        is_listed_twice = (rows != columns) & (values != 0) & (mirrored != 0)

        if self.may_list_one_triangle and not is_listed_twice.any():
            return listed + scipy.sparse.tril(listed, -1).T + scipy.sparse.triu(listed, 1).T
        if not self.may_list_both_triangles:
            raise LineError(
                self.quadratic.lines[np.argmax(is_listed_twice)],
                "this entry's mirror image is listed too, but the section holds one triangle. "
                "Keep one of each pair, or name the section QMATRIX.",
            )
        # Halving first cannot overflow. Twelve columns hold about six digits of any number.
        is_unmatched = abs(values / 2 - mirrored / 2) > 1e-6 * abs(values / 2)
        if is_unmatched.any():
            raise LineError(
                self.quadratic.lines[np.argmax(is_unmatched)],
                "this entry's mirror image is missing or differs. List both triangles alike, or "
                "list one in a section named QUADOBJ.",
            )
        return listed / 2 + listed.T / 2
