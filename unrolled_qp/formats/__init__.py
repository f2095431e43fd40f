"""Reading problems from files, and writing them."""

import gzip
import os
from collections.abc import Iterable
from pathlib import Path

from unrolled_qp.formats import atomic, limits
from unrolled_qp.formats.content import opened
from unrolled_qp.formats.lp import read_lp
from unrolled_qp.formats.mat import read_mat
from unrolled_qp.formats.mps import read_mps
from unrolled_qp.formats.mps.writer import write_mps
from unrolled_qp.formats.npz import read_npz, write_npz
from unrolled_qp.formats.qplib import read_qplib
from unrolled_qp.formats.stated import Stated
from unrolled_qp.problem.held import held_by
from unrolled_qp.problem.qp import QP, host_arrays
from unrolled_qp.problem.tracing import is_traced
from unrolled_qp.problem.validation import raise_if_invalid

_READERS = {
    ".npz": read_npz,
    ".mat": read_mat,
    ".mps": read_mps,
    ".qps": read_mps,
    ".sif": read_mps,
    ".lp": read_lp,
    ".qplib": read_qplib,
}
_WRITERS = {".npz": write_npz, ".mps": write_mps, ".qps": write_mps}


def load(path: str | os.PathLike[str]) -> QP:
    """The problem in a .mps, .qps, .sif, .lp, .qplib, .mat or .npz file, which may be gzipped.

    A maximisation becomes the minimisation of the negated cost. A fault in the file raises a
    ValueError that names the file, the cause and, in a text file, the line.
    """
    return read(Path(path)).qp


def save(path: str | os.PathLike[str], qp: QP) -> None:
    """Writes a problem or a batch for `load` to read. A crash leaves any earlier file whole.

    Args:
        path: A .npz file keeps every bit, the sparsity patterns, and the arrays that a batch
            shares. A .mps or .qps file holds one problem, for other solvers. Add .gz to compress.
        qp: A problem or a batch, with concrete data.

    Raises:
        ValueError: For another suffix, invalid data, or more data than `load` reads.
    """
    _check_problem(qp, path)
    path = Path(path)
    require_writable(path, is_batch=bool(qp.batch_shape))
    arrays = host_arrays(qp)
    try:
        raise_if_invalid(arrays)  # `replace` lets through what `load` would refuse
        content = _WRITERS[_suffix(path)](arrays)
        limits.check_bytes(len(content), "the file", limits.SAVE_LESS)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    if path.suffix.lower() == ".gz":
        content = gzip.compress(content, compresslevel=6, mtime=0)
        limits.check_bytes(len(content), f"{path}: the file", limits.SAVE_LESS)
    atomic.write(path, content)


def holds_problem(path: Path) -> bool:
    """Whether the suffix is that of a problem file."""
    return _suffix(path) in _READERS


def holds_batches(path: Path) -> bool:
    return _suffix(path) == ".npz"


def require_writable(path: Path, is_batch: bool) -> None:
    if _suffix(path) not in _WRITERS:
        raise ValueError(f"{path}: a problem cannot be saved with this suffix. {_give(_WRITERS)}")
    if is_batch and not holds_batches(path):
        raise ValueError(
            f"{path}: MPS holds one problem, not a batch. "
            "Give a .npz file, or save each problem by itself."
        )
    atomic.require_writable(path)


def read(path: Path) -> Stated:
    if not holds_problem(path):
        raise ValueError(f"{path}: unknown kind of problem file. {_give(_READERS)}")
    try:
        with opened(path) as content:
            return _READERS[_suffix(path)](content)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _check_problem(qp: object, path: object) -> None:
    if not isinstance(qp, QP):
        fix = "Give a QP. A solver is saved with save_solver."
        if isinstance(qp, str | os.PathLike) or isinstance(path, QP):
            fix = "Give the path first, and then the problem."
        elif isinstance(qp, Iterable):
            fix = "Make problems of one size a batch with stack, or save each by itself."
        raise TypeError(f"Expected save(path, qp), but qp is a {type(qp).__name__}. {fix}")
    if held_by(qp) is None and is_traced(qp):
        raise TypeError("save needs concrete data. Call it outside jit, vmap and grad.")


def _give(suffixes: Iterable[str]) -> str:
    *others, last = suffixes
    return f"Give a {', '.join(others)} or {last} file, with or without .gz."


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
