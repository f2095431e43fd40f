"""Reading problems from files."""

import os
from pathlib import Path

from unrolled_qp.formats.content import read_content
from unrolled_qp.formats.mat import read_mat
from unrolled_qp.formats.mps import read_mps
from unrolled_qp.formats.npz import read_npz
from unrolled_qp.formats.qplib import read_qplib
from unrolled_qp.problem.qp import QP

_READERS = {
    ".npz": read_npz,
    ".mat": read_mat,
    ".mps": read_mps,
    ".qps": read_mps,
    ".sif": read_mps,
    ".qplib": read_qplib,
}


def load(path: str | os.PathLike[str]) -> QP:
    """The problem in a .mps, .qps, .sif, .qplib, .mat or .npz file, which may be gzipped.

    A maximisation becomes the minimisation of the negated cost. A fault in the file raises a
    ValueError that names the file, the cause and, in a text file, the line.
    """
    path = Path(path)
    read = _READERS.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    if read is None:
        *others, last = _READERS
        raise ValueError(
            f"{path}: unknown kind of problem file. "
            f"Give a {', '.join(others)} or {last} file, with or without .gz."
        )
    try:
        return read(read_content(path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
