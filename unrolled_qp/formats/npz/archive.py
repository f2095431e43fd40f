"""The arrays in a .npz file, whose sizes are checked before they are read."""

import gzip
import io
import math
import tokenize
import zipfile
import zlib
from collections.abc import Collection

import numpy as np
from numpy.lib import format as npy

from unrolled_qp.formats import limits
from unrolled_qp.formats.content import Content

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError)
# How a pickled array of one None ends: "None, append, tuple, memoise, build, stop".
_PICKLED_NONE = (b"Nat\x94b.", *(b"Natq" + bytes([memo]) + b"b." for memo in range(32)))


def read_arrays(content: Content) -> dict[str, np.ndarray | None]:
    # A gzip stream would unpack again from its start at each of the archive's many seeks.
    is_packed = isinstance(content.file, gzip.GzipFile)
    file = io.BytesIO(content.head(content.size)) if is_packed else content.file
    try:
        with zipfile.ZipFile(file) as archive:
            members = _members(archive)
            _check_unpacked_size(members.values())
            return {name: _read(archive, name, info) for name, info in members.items()}
    except _DAMAGE as error:
        raise ValueError(f"not a .npz file, or a damaged one ({error}).") from error


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    # No checksum covers the directory, where a wrong length makes one entry swallow the next.
    if any(b"PK\x01\x02" in info.comment + info.extra for info in archive.infolist()):
        raise zipfile.BadZipFile("its directory is corrupt")
    return {info.filename.removesuffix(".npy"): info for info in archive.infolist()}


def _check_unpacked_size(members: Collection[zipfile.ZipInfo]) -> None:
    # zipfile stops at the declared size only for the two methods that NumPy writes.
    if any(
        info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for info in members
    ):
        raise zipfile.BadZipFile("NumPy does not compress this way")
    limits.check_bytes(sum(info.file_size for info in members), "the unpacked file")


def _read(archive: zipfile.ZipFile, name: str, info: zipfile.ZipInfo) -> np.ndarray | None:
    with archive.open(info) as member:
        try:
            is_first_version = npy.read_magic(member) == (1, 0)
        except ValueError as error:
            raise zipfile.BadZipFile(f"{name!r} is not an array") from error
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
            raise ValueError(
                f"{name} is a pickled object. Save it as a dense array, or use uq.save."
            )
        if math.prod(shape) * dtype.itemsize > info.file_size:
            raise ValueError(f"{name} is cut short. Save the file again.")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)
