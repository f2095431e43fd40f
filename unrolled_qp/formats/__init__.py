"""Reading problems from files."""

import os
from pathlib import Path

from unrolled_qp.formats.content import read_content
from unrolled_qp.formats.mat import read_mat
from unrolled_qp.formats.mps import read_mps
from unrolled_qp.formats.npz import read_npz
from unrolled_qp.formats.qplib import read_qplib
from unrolled_qp.formats.stated import Stated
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
    return read(Path(path)).qp


def holds_problem(path: Path) -> bool:
    """Whether the suffix is that of a problem file."""
    return _suffix(path) in _READERS


def read(path: Path) -> Stated:
    if not holds_problem(path):
        *others, last = _READERS
        raise ValueError(
            f"{path}: unknown kind of problem file. "
            f"Give a {', '.join(others)} or {last} file, with or without .gz."
        )
    try:
        return _READERS[_suffix(path)](read_content(path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
