"""The layout that `save` writes, which docs/files.md describes.

Each array has all the batch's axes, with length one along those where the problems share it. A
sparse matrix is three arrays: the values, and the rows and columns that they all have.
"""

import math
from typing import Any

import numpy as np

from unrolled_qp.formats import limits
from unrolled_qp.problem import shared
from unrolled_qp.problem.qp import NO_BOUND, QP
from unrolled_qp.problem.shapes import AXES, MATRICES
from unrolled_qp.problem.sparse import Pattern, SparseMatrix

VERSION_NAME, VERSION = "unrolled_qp_version", 1


class _Damage(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"the file is damaged: {cause}. Save it again.")


def as_members(arrays: dict[str, Any]) -> dict[str, Any]:
    batch = arrays["q"].shape[:-1]
    members: dict[str, Any] = {VERSION_NAME: VERSION, "batch_shape": np.array(batch, np.int64)}
    for name, array in arrays.items():
        if isinstance(array, SparseMatrix):
            matrix = _unpadded(array)
            members[f"{name}_values"] = _once(np.asarray(matrix.values), len(batch))
            members[f"{name}_rows"] = matrix.pattern.rows.astype(np.int32)
            members[f"{name}_columns"] = matrix.pattern.columns.astype(np.int32)
        elif array is not None:
            members[name] = _once(np.asarray(array), len(batch))
    check_size(members, batch)
    return members


def as_problem(members: dict[str, Any]) -> QP:
    _check_version(members)
    batch = tuple(map(int, _integers(members, "batch_shape", ndim=1)))
    _check_arrays(members, batch)
    check_size(members, batch)
    sizes = {axis: members[name].shape[-1] for axis, name in zip("nmp", "qhb", strict=True)}
    arrays: dict[str, Any] = {}
    for name, axes in AXES.items():
        shape = tuple(sizes[axis] for axis in axes)
        if name in members:
            arrays[name] = _repeated(members, name, batch, shape)
        elif name in MATRICES:
            pattern = _pattern(members, name, shape)
            values = _repeated(members, f"{name}_values", batch, (pattern.size,))
            arrays[name] = SparseMatrix.of(values, pattern)
    arrays["q"] = np.broadcast_to(arrays["q"], (*batch, sizes["n"]))  # all else may be shared
    return QP(**arrays)


def check_size(members: dict[str, Any], batch: tuple[int, ...]) -> None:
    """A matrix that all problems share counts once. Vectors count for each, as `QP` checks each."""
    count, entries = math.prod(max(length, 1) for length in batch), 0
    for name in AXES:
        if (array := members.get(name, members.get(f"{name}_values"))) is not None:
            is_once = name in MATRICES and math.prod(array.shape[: len(batch)]) == 1
            entries += math.prod(array.shape[len(batch) :]) * (1 if is_once else count)
    limits.check_bytes(8 * entries, f"the data of {count:,} problem(s)", limits.SAVE_LESS)


def _unpadded(matrix: SparseMatrix) -> SparseMatrix:
    """Without the zeros that `QP` adds to P, since a workspace takes values for the others only."""
    given = matrix.on(matrix.pattern.as_given)
    both: Any = given.on(matrix.pattern).values, matrix.values
    return given if given is matrix or shared.are_same(both) else matrix


def _once(array: np.ndarray, batch_axes: int) -> np.ndarray:
    """Cuts each batch axis along which no bit changes. JAX's arrays have forgotten that."""
    for axis in range(batch_axes):
        first = array[(slice(None),) * axis + (slice(1),)]
        bits = f"u{array.itemsize}"
        if not array.strides[axis] or (array.view(bits) == first.view(bits)).all():
            array = first
    return array


def _repeated(
    members: dict[str, Any], name: str, batch: tuple[int, ...], shape: tuple[int, ...]
) -> np.ndarray:
    array = members[name]
    leading, own = array.shape[: len(batch)], array.shape[len(batch) :]
    if own != shape or any(got not in (1, full) for got, full in zip(leading, batch, strict=True)):
        raise _Damage(f"{name} has shape {array.shape}, but {batch + shape} is needed")
    if math.prod(leading) == 1:
        return array.reshape(shape)  # which `QP` shares along every axis
    return np.broadcast_to(array, batch + shape)


def _pattern(members: dict[str, Any], name: str, shape: tuple[int, ...]) -> Pattern:
    rows, columns = (_integers(members, f"{name}_{part}", ndim=1) for part in ("rows", "columns"))
    height, width = shape
    if rows.size != columns.size:
        raise _Damage(f"{name}_rows and {name}_columns differ in length")
    if (rows >= height).any() or (columns >= width).any():
        raise _Damage(f"{name} has an entry outside its shape {shape}")
    keys = rows * width + columns
    if (np.diff(keys) <= 0).any():
        raise _Damage(f"the entries of {name} repeat, or are not listed row by row")
    return Pattern((height, width), keys)


def _integers(members: dict[str, Any], name: str, ndim: int) -> np.ndarray:
    array = members.get(name)
    if array is None or array.dtype.kind not in "iu" or array.ndim != ndim:
        raise _Damage(f"{name} is missing, or is not {'integers' if ndim else 'an integer'}")
    if ((array := array.astype(np.int64)) < 0).any():
        raise _Damage(f"{name} holds a negative number")
    return array


def _check_version(members: dict[str, Any]) -> None:
    version = int(_integers(members, VERSION_NAME, ndim=0))
    if version > VERSION:
        raise ValueError(
            f"the file has format version {version}, newer than the version {VERSION} that this "
            "release reads. Upgrade unrolled_qp."
        )
    if version < 1:
        raise _Damage(f"there is no version {version}")


def _check_arrays(members: dict[str, Any], batch: tuple[int, ...]) -> None:
    """That each array of numbers is there, once, and with its number of axes."""
    known = {VERSION_NAME, "batch_shape"}
    for name, axes in AXES.items():
        ndim = len(batch) + len(axes)
        if name in NO_BOUND and name not in members:
            continue
        if name in MATRICES and name not in members:
            known |= {f"{name}_rows", f"{name}_columns"}
            name, ndim = f"{name}_values", ndim - 1
        known.add(name)
        array = members.get(name)
        if array is None or array.dtype.kind != "f" or array.ndim != ndim:
            raise _Damage(f"{name} is missing, or is not an array of floats with {ndim} axes")
    if unknown := sorted(members.keys() - known):
        raise _Damage(f"{unknown[0]!r} is no part of this format")
