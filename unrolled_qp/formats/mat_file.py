"""The numeric variables of a MATLAB file of version 5 to 7.

`scipy.io.loadmat` trusts the sizes and type codes in a file: it unpacks without limit, and a
damaged file can crash the interpreter. Here every length is checked against the bytes present.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from unrolled_qp.formats import limits
from unrolled_qp.formats.text import quote

Variable: TypeAlias = np.ndarray | scipy.sparse.csc_array

_HEADER_BYTES, _TAG_BYTES = 128, 8
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_VERSION_7_3 = (b"\x00\x02IM", b"\x02\x00MI")
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_BYTE_TYPE, _MATRIX_TYPE, _COMPRESSED_TYPE = 2, 14, 15
_SPARSE_CLASS, _DENSE_CLASSES = 5, range(6, 16)
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800


class _Damage(ValueError):
    def __init__(self, cause: object) -> None:
        super().__init__(f"the file is cut or damaged ({cause}). Save it again.")


class _Element(NamedTuple):
    type: int
    data: memoryview


def read_variables(content: bytes) -> Iterator[tuple[str, Variable | None]]:
    """Each variable by name: a dense or sparse matrix of float64, or None if it is no real one."""
    order, unpacked_bytes = _byte_order(content), 0
    for element in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if element.type == _COMPRESSED_TYPE:
            element = _unpack(element.data, order, unpacked_bytes)
        unpacked_bytes += len(element.data)
        if element.type != _MATRIX_TYPE:
            raise _Damage("expected a variable")
        yield _read_variable(_elements(element.data, order), order)


def _byte_order(content: bytes) -> str:
    mark = content[_HEADER_BYTES - 4 : _HEADER_BYTES]
    if mark not in _BYTE_ORDERS:
        is_hdf5 = mark in _VERSION_7_3
        fault = (
            "MAT version 7.3 is not supported" if is_hdf5 else "not a MAT file of version 5 to 7"
        )
        raise ValueError(f"{fault}. Save it with save('-v7', ...) or scipy.io.savemat.")
    return _BYTE_ORDERS[mark]


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    while data:
        if len(data) < _TAG_BYTES:
            raise _Damage("a tag is incomplete")
        kind, size = struct.unpack_from(order + "II", data)
        if kind >> 16:  # up to four bytes share the tag with their type and size
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, _TAG_BYTES
        else:
            padding = 0 if kind == _COMPRESSED_TYPE else -size % 8
            start, end = _TAG_BYTES, _TAG_BYTES + size + padding
        if start + size > min(end, len(data)):
            raise _Damage("an element is longer than the data")
        yield _Element(kind, data[start : start + size])
        data = data[end:]


def _unpack(packed: memoryview, order: str, unpacked_bytes: int) -> _Element:
    stream = zlib.decompressobj()
    try:
        kind, size = struct.unpack(order + "II", stream.decompress(packed, _TAG_BYTES))
        limits.check_bytes(unpacked_bytes + size, "the unpacked file")
        # Asking for more than there should be takes the stream to its end, and its checksum.
        data = stream.decompress(stream.unconsumed_tail, size + 1)
    except (zlib.error, struct.error) as error:
        raise _Damage(error) from error
    if len(data) != size or not stream.eof or stream.unused_data:
        raise _Damage("a compressed variable has the wrong length")
    return _Element(kind, memoryview(data))


def _read_variable(parts: Iterator[_Element], order: str) -> tuple[str, Variable | None]:
    flags, dimensions = _indices(parts, order), _indices(parts, order)
    if flags.size != 2:
        raise _Damage("a variable has no flags")
    kind = flags[0] & 0xFF
    name = bytes(_next(parts).data).decode("latin-1")
    is_numeric = kind == _SPARSE_CLASS or kind in _DENSE_CLASSES
    if not is_numeric or flags[0] & _COMPLEX_FLAG or dimensions.size != 2:
        return name, None
    shape = int(dimensions[0]), int(dimensions[1])
    if kind == _SPARSE_CLASS:
        return name, _read_sparse(parts, order, shape, is_logical=flags[0] & _LOGICAL_FLAG != 0)
    values = _floats(_next(parts), order)
    if values.size != math.prod(shape):
        raise _Damage(f"{quote(name)} does not fill its shape")
    return name, values.reshape(shape, order="F")


def _read_sparse(
    parts: Iterator[_Element], order: str, shape: tuple[int, int], is_logical: bool
) -> Variable:
    rows, starts, stored = _indices(parts, order), _indices(parts, order), _next(parts)
    if is_logical and len(stored.data) <= rows.size:  # MATLAB tags these bytes as doubles
        stored = stored._replace(type=_BYTE_TYPE)
    values = _floats(stored, order)
    if starts.size != shape[1] + 1 or starts[0] != 0 or (np.diff(starts) < 0).any():
        raise _Damage("a sparse matrix has columns out of order")
    count = starts[-1]  # the lists may have room to spare
    if count > min(rows.size, values.size) or (rows[:count] >= shape[0]).any():
        raise _Damage("a sparse matrix has entries outside it")
    return scipy.sparse.csc_array((values[:count], rows[:count], starts), shape)


def _next(parts: Iterator[_Element]) -> _Element:
    element = next(parts, None)
    if element is None:
        raise _Damage("a variable is incomplete")
    return element


def _numbers(element: _Element, order: str) -> np.ndarray:
    kind, data = element
    if kind not in _NUMBER_TYPES or len(data) % np.dtype(_NUMBER_TYPES[kind]).itemsize:
        raise _Damage("expected numbers")
    numbers = np.frombuffer(data, order + _NUMBER_TYPES[kind])
    limits.check_bytes(numbers.size * np.dtype(float).itemsize, "a variable in float64")
    return numbers


def _floats(element: _Element, order: str) -> np.ndarray:
    numbers = _numbers(element, order)  # MATLAB stores whole numbers in the narrowest type
    with np.errstate(invalid="ignore"):  # NaN is reported later, with its index
        return numbers.astype(float)


def _indices(parts: Iterator[_Element], order: str) -> np.ndarray:
    numbers = _numbers(_next(parts), order)
    if numbers.dtype.kind == "f" or (numbers.astype(np.int64) < 0).any():
        raise _Damage("expected sizes or indices")
    return numbers.astype(np.int64)
