"""Dense arrays named like the arguments of `QP`, as `numpy.savez` and qpsolvers write them."""

import math
from typing import Any

import numpy as np

from unrolled_qp.formats import limits
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.shapes import AXES, MATRICES
from unrolled_qp.problem.sparse import SparseMatrix, nonzeros

# A matrix of at least this many entries is made sparse if at most this share is nonzero.
_SPARSE_FROM_SIZE, _SPARSE_UP_TO_SHARE = 2500, 0.25


def as_problem(members: dict[str, Any]) -> QP:
    # An unknown array may be a constraint under another name, so it cannot be passed over.
    unknown, missing = sorted(members.keys() - AXES), sorted({"P", "q"} - members.keys())
    if unknown or missing:
        fault = f"unknown array {unknown[0]!r}" if unknown else f"no array {missing[0]!r}"
        raise ValueError(f"{fault}. Save P, q and any of {', '.join(list(AXES)[2:])}.")
    arrays = {name: _compact(name, array) for name, array in members.items() if array is not None}
    _check_batch_size(arrays)
    return QP(**{"P": None, "q": None} | arrays)


def _compact(name: str, array: np.ndarray) -> Any:
    if name not in MATRICES or array.ndim < 2 or array.dtype.kind not in "biuf":
        return array
    is_large = math.prod(array.shape[-2:]) >= _SPARSE_FROM_SIZE
    is_sparse = np.count_nonzero(array) <= _SPARSE_UP_TO_SHARE * array.size
    return nonzeros(array) if is_large and is_sparse else array


def _check_batch_size(arrays: dict[str, Any]) -> None:
    """One array with a leading axis has all the others repeated along it."""
    count, problem_bytes = 1, 0
    for name, array in arrays.items():
        is_sparse = isinstance(array, SparseMatrix)
        stored, axes = (array.values, 1) if is_sparse else (array, len(AXES[name]))
        split = max(stored.ndim - axes, 0)
        count = max(count, math.prod(stored.shape[:split]))
        problem_bytes += math.prod(stored.shape[split:]) * np.dtype(float).itemsize
    limits.check_bytes(count * problem_bytes, f"the data of {count:,} problem(s)")
