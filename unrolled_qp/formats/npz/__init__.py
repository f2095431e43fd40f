"""Problems stored as NumPy arrays: by `numpy.savez`, or by `save` in a layout of its own."""

import io
from typing import Any

import numpy as np

from unrolled_qp.formats.content import Content
from unrolled_qp.formats.npz import plain, saved
from unrolled_qp.formats.npz.archive import read_arrays
from unrolled_qp.formats.stated import Stated


def read_npz(content: Content) -> Stated:
    arrays = read_arrays(content)
    return Stated((saved if saved.VERSION_NAME in arrays else plain).as_problem(arrays))


def write_npz(arrays: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **saved.as_members(arrays))
    return buffer.getvalue()
