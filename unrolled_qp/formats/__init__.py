"""Reading problems from files."""

import os
from pathlib import Path

from unrolled_qp.formats.arrays import read_npz
from unrolled_qp.problem.qp import QP


def load(path: str | os.PathLike[str]) -> QP:
    """The problem in a `.npz` file. Any fault in the file raises a ValueError that names it."""
    path = Path(path)
    if path.suffix.lower() != ".npz":
        raise ValueError(f"{path}: unknown kind of problem file. Give a .npz file.")
    try:
        return read_npz(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
