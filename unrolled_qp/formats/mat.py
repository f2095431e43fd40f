"""Problems stored as MATLAB variables, named as in OSQP or as in `QP`."""

from typing import Any

import numpy as np
import scipy.sparse

from unrolled_qp.formats import limits
from unrolled_qp.formats.assembly import Cost, Sides, assemble
from unrolled_qp.formats.content import Content
from unrolled_qp.formats.mat_file import Variable, read_variables
from unrolled_qp.formats.stated import Stated
from unrolled_qp.formats.text import quote
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.shapes import AXES, MATRICES

_OSQP_NAMES = ("P", "q", "r", "A", "l", "u")
_LABELS = ("n", "m", "name")  # often saved beside the arrays, and no part of the problem
_ADVICE = f"Save either {', '.join(_OSQP_NAMES)} or any of {', '.join(AXES)}."


def read_mat(content: Content) -> Stated:
    arrays = _read_arrays(content.head(content.size))
    if "q" not in arrays:
        raise ValueError(f"no variable 'q'. {_ADVICE}")
    if "r" in arrays and "offset" in arrays:
        raise ValueError("both r and offset give the constant. Keep one.")
    offset = arrays.pop("r", arrays.pop("offset", np.zeros(1)))
    if offset.size != 1:
        raise ValueError(f"the constant has {offset.size} entries. Give one number.")
    cost = Cost(arrays.pop("P", None), arrays.pop("q"), offset.item())
    if "l" in arrays or "u" in arrays:
        return Stated(_from_ranges(cost, arrays))
    # MATLAB has no scalars, and one number stands for a constant vector.
    arrays = {k: v.item() if v.shape == (1,) else v for k, v in arrays.items()}
    return Stated(QP(cost.P, cost.q, **arrays, offset=cost.offset))


def _read_arrays(content: bytes) -> dict[str, Any]:
    variables: dict[str, Variable] = {}
    seen = set()
    for name, variable in read_variables(content):
        if name in seen:
            raise ValueError(f"{name} is saved twice. Save the file again.")
        seen.add(name)
        if name in _LABELS:
            continue
        if variable is None:
            raise ValueError(
                f"{quote(name)} is not a real matrix. Save each matrix and vector as a variable "
                "of its own; for a struct, use save(file, '-struct', name)."
            )
        # An unknown variable may be a constraint under another name, so it cannot be passed over.
        if name not in (*_OSQP_NAMES, *AXES):
            raise ValueError(f"unknown variable {quote(name)}. {_ADVICE}")
        if 0 not in variable.shape:  # [] stands for an absent array
            variables[name] = variable
    stored_bytes = sum(variable.data.nbytes for variable in variables.values())
    return {name: _convert(name, variable, stored_bytes) for name, variable in variables.items()}


def _convert(name: str, variable: Variable, stored_bytes: int) -> Any:
    limits.check_dimension(max(variable.shape), f"rows or columns of {name}", stored_bytes)
    if name in MATRICES:
        return scipy.sparse.csr_array(variable)
    if 1 not in variable.shape:
        raise ValueError(f"{name} has shape {variable.shape}. Give a row or a column.")
    return (variable if isinstance(variable, np.ndarray) else variable.toarray()).ravel()


def _from_ranges(cost: Cost, arrays: dict[str, Any]) -> QP:
    """The problem with `l <= Ax <= u`, where an identity at the bottom of A holds the bounds."""
    if set(arrays) != {"A", "l", "u"}:
        raise ValueError(f"found {', '.join(arrays)} as the constraints. {_ADVICE}")
    matrix, lower, upper, n = arrays["A"], arrays["l"], arrays["u"], cost.q.size
    if matrix.shape != (lower.size, n) or upper.size != lower.size:
        raise ValueError(
            f"A has shape {matrix.shape}, but l, u and q have {lower.size}, {upper.size} and {n} "
            "entries. Give l and u one for each row, and q one for each column."
        )
    Sides(lower, upper).check(lambda index: f"row {index + 1} of A")
    m = lower.size - n
    if m >= 0 and (matrix[m:] != scipy.sparse.eye_array(n)).nnz == 0:
        return assemble(cost, matrix[:m], Sides(lower[:m], upper[:m]), Sides(lower[m:], upper[m:]))
    no_bounds = Sides(np.full(n, -np.inf), np.full(n, np.inf))
    return assemble(cost, matrix, Sides(lower, upper), no_bounds)
