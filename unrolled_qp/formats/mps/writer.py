"""Writing one problem as MPS, with as many digits as it takes to read back the same numbers."""

import decimal
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from unrolled_qp.definitions.constants import INFINITE_BOUND
from unrolled_qp.formats import limits
from unrolled_qp.formats.assembly import Sides, with_infinities
from unrolled_qp.problem.bounds import uncrossed
from unrolled_qp.problem.sparse import as_sparse

_NO_BOUND = 1e30  # infinite to every reader, where some do not know "inf"
_LONG_RANGE = decimal.Context(prec=25)


def write_mps(arrays: dict[str, Any]) -> bytes:
    """The variables are x0, x1, ..., the rows of A are a0, a1, ... and those of G are g0, ..."""
    q, b, h = arrays["q"], arrays["b"].astype(float), arrays["h"]
    matrix = scipy.sparse.vstack([_in_scipy(arrays["A"]), _in_scipy(arrays["G"])], format="csc")
    triangle = _upper_triangle(_in_scipy(arrays["P"]))
    limits.check_lines(matrix.nnz + triangle.nnz + q.size)

    lower, upper = _sides(arrays.get("h_lower"), h, h.size)
    names = [*(f"a{i}" for i in range(b.size)), *(f"g{i}" for i in range(h.size))]
    sides = zip(names, np.append(b, lower).tolist(), np.append(b, upper).tolist(), strict=True)
    rows = [(name, *_row(name, low, high)) for name, low, high in sides]
    right_sides = [("cost", -float(arrays["offset"])), *((name, rhs) for name, _, rhs, _ in rows)]
    entries = zip(*(part.tolist() for part in (*triangle.coords, triangle.data)), strict=True)
    sections = {
        "ROWS": [" N  cost", *(f" {kind}  {name}" for name, kind, _, _ in rows)],
        "COLUMNS": list(_columns(q, matrix, names)),
        "RHS": [_line("", "rhs", name, value) for name, value in right_sides if value],
        "RANGES": [_line("", "range", name, span) for name, _, _, span in rows if span],
        "BOUNDS": list(_bounds(_sides(arrays.get("lb"), arrays.get("ub"), q.size))),
        "QUADOBJ": [_line("", f"x{i}", f"x{j}", value) for i, j, value in entries],
    }
    lines = ["NAME          QP"]
    for header, listed in sections.items():
        if listed or header == "RHS":  # some readers insist on that one
            lines += [header, *listed]
    lines.append("ENDATA\n")
    limits.check_lines(len(lines))
    return "\n".join(lines).encode()


def _in_scipy(matrix: Any) -> scipy.sparse.csr_array:
    sparse = as_sparse(matrix)
    values, pattern = np.asarray(sparse.values, float), sparse.pattern
    result = scipy.sparse.csr_array((values, (pattern.rows, pattern.columns)), pattern.shape)
    result.eliminate_zeros()
    return result


def _upper_triangle(P: scipy.sparse.csr_array) -> scipy.sparse.coo_array:
    """Mirror images may differ by rounding. Their mean gives the same cost."""
    return scipy.sparse.triu(P + (P.T - P) / 2, format="csr").tocoo()


def _sides(lower: np.ndarray | None, upper: np.ndarray | None, size: int) -> Sides:
    if lower is not None and upper is not None:
        lower = uncrossed(lower, upper)
    return Sides(
        np.full(size, -np.inf) if lower is None else with_infinities(lower).astype(float),
        np.full(size, np.inf) if upper is None else with_infinities(upper).astype(float),
    )


def _row(name: str, lower: float, upper: float) -> tuple[str, float, str]:
    """A row's type, its right-hand side and any range."""
    if lower == upper:
        return "E", upper, ""
    if lower == -math.inf:
        return "L", min(upper, _NO_BOUND), ""  # readers drop a row of type N
    if upper == math.inf:
        return "G", lower, ""
    span = upper - lower
    if span >= INFINITE_BOUND:
        raise ValueError(
            f"the sides of row {name[1:]} of G are {span:g} apart, which is infinite as a range "
            "in MPS. Make one side infinite, or give a .npz file."
        )
    # A reader finds the other side by a sum, which then loses no digits by cancellation.
    kind, rhs = ("G", lower) if abs(lower) <= abs(upper) else ("L", upper)
    if (lower + span == upper) if kind == "G" else (upper - span == lower):
        return kind, rhs, repr(span)
    return kind, rhs, f"{_LONG_RANGE.subtract(*map(decimal.Decimal, (upper, lower))):.24e}"


def _columns(q: np.ndarray, matrix: scipy.sparse.csc_array, rows: list[str]) -> Iterator[str]:
    starts, indices, values = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    for column, cost in enumerate(q.tolist()):
        name, places = f"x{column}", range(starts[column], starts[column + 1])
        if cost or not places:  # a zero still declares the column
            yield _line("", name, "cost", cost)
        for place in places:
            yield _line("", name, rows[indices[place]], values[place])


def _bounds(bounds: Sides) -> Iterator[str]:
    for column, (lower, upper) in enumerate(np.transpose(bounds).tolist()):
        name = f"x{column}"
        if lower == upper:
            yield _line("FX", "bound", name, upper)
            continue
        if lower == -math.inf:
            yield _line("FR" if upper == math.inf else "MI", "bound", name, "")
        elif lower:
            yield _line("LO", "bound", name, lower)
        if upper < math.inf:
            yield _line("UP", "bound", name, upper)


def _line(code: str, first: str, second: str, value: float | str) -> str:
    """In the columns of the fixed layout, which a long number overruns."""
    return f" {code:2} {first:8}  {second:8}  {value}".rstrip()
