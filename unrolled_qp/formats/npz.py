"""Problems stored as NumPy arrays."""

import io
import math
import tokenize
import zipfile
import zlib
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.lib import format as npy

from unrolled_qp.formats import limits
from unrolled_qp.formats.stated import Stated
from unrolled_qp.problem.qp import QP
from unrolled_qp.problem.shapes import AXES, MATRICES
from unrolled_qp.problem.sparse import SparseMatrix, nonzeros

# A matrix of at least this many entries is made sparse if at most this share is nonzero.
_SPARSE_FROM_SIZE, _SPARSE_UP_TO_SHARE = 2500, 0.25
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError)
# How a pickled array of one None ends: "None, append, tuple, memoise, build, stop".
_PICKLED_NONE = (b"Nat\x94b.", *(b"Natq" + bytes([memo]) + b"b." for memo in range(32)))


def read_npz(content: bytes) -> Stated:
    """Reads arrays named like the arguments of `QP`, as `numpy.savez` and qpsolvers write them."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = _members(archive)
            _check_unpacked_size(members.values())
            arrays = {name: _read(archive, name, info) for name, info in members.items()}
    except _DAMAGE as error:
        raise ValueError(f"not a .npz file, or a damaged one ({error}).") from error
    arrays = {name: _compact(name, array) for name, array in arrays.items() if array is not None}
    _check_batch_size(arrays)
    return Stated(QP(**{"P": None, "q": None} | arrays))


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    # No checksum covers the directory, where a wrong length makes one entry swallow the next.
    if any(b"PK\x01\x02" in info.comment + info.extra for info in archive.infolist()):
        raise zipfile.BadZipFile("its directory is corrupt")
    members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
    names = set(members)
    # An unknown array may be a constraint under another name, so it cannot be passed over.
    unknown, missing = sorted(names - set(AXES)), sorted({"P", "q"} - names)
    if unknown or missing:
        fault = f"unknown array {unknown[0]!r}" if unknown else f"no array {missing[0]!r}"
        raise ValueError(f"{fault}. Save P, q and any of {', '.join(list(AXES)[2:])}.")
    return members


def _check_unpacked_size(members: Collection[zipfile.ZipInfo]) -> None:
    # zipfile stops at the declared size only for the two methods that NumPy writes.
    if any(
        info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for info in members
    ):
        raise zipfile.BadZipFile("NumPy does not compress this way")
    limits.check_bytes(sum(info.file_size for info in members), "the unpacked file")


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


def _read(archive: zipfile.ZipFile, name: str, info: zipfile.ZipInfo) -> np.ndarray | None:
    with archive.open(info) as member:
        is_first_version = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        try:
            shape, _, dtype = read_header(member)
        except (SyntaxError, TypeError, tokenize.TokenError) as error:  # it is parsed as Python
            raise ValueError(f"{name} has a damaged header. Save the file again.") from error
        if dtype.hasobject:
            # qpsolvers saves an absent array as a pickled None. Any other object, such as a
            # sparse matrix, is data that would be lost. Nothing is unpickled.
            if shape == () and info.file_size < 1024 and member.read().endswith(_PICKLED_NONE):
                return None
            raise ValueError(f"{name} is a pickled object. Save it as a dense numeric array.")
        if math.prod(shape) * dtype.itemsize > info.file_size:
            raise ValueError(f"{name} is cut short. Save the file again.")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def _compact(name: str, array: np.ndarray) -> Any:
    if name not in MATRICES or array.ndim < 2 or array.dtype.kind not in "biuf":
        return array
    is_large = math.prod(array.shape[-2:]) >= _SPARSE_FROM_SIZE
    is_sparse = np.count_nonzero(array) <= _SPARSE_UP_TO_SHARE * array.size
    return nonzeros(array) if is_large and is_sparse else array
