"""Recognising a problem that a solver has been trained on."""

import hashlib
import itertools

import numpy as np

from unrolled_qp.definitions.constants import INFINITE_BOUND
from unrolled_qp.problem.qp import QP, arrays_of, in_numpy
from unrolled_qp.problem.shapes import MATRICES
from unrolled_qp.problem.shared import one_copy
from unrolled_qp.problem.sparse import as_sparse


def digests_of_problems(batch: QP) -> list[int]:
    """A hash of each problem, which depends on neither its precision nor its storage format."""
    hashes = [hashlib.blake2b(digest_size=8) for _ in range(len(batch))]
    for name, array in arrays_of(in_numpy(batch)).items():
        if array is None or name == "offset":
            continue
        values, keys = array, np.arange(array.shape[-1])
        if name in MATRICES:
            values, keys = as_sparse(array).values, as_sparse(array).pattern.keys
        contents = [_content(name, keys, entries) for entries in one_copy(values)]
        for digest, content in zip(hashes, itertools.cycle(contents)):
            digest.update(content)
    return [int.from_bytes(digest.digest(), "little") for digest in hashes]


def _content(name: str, keys: np.ndarray, entries: np.ndarray) -> bytes:
    is_hashed = np.abs(entries) < INFINITE_BOUND
    is_hashed &= entries != 0 if name in MATRICES else True
    parts = keys[is_hashed].astype("<i8"), entries[is_hashed].astype("<f4") + 0
    return name.encode() + b"".join(part.tobytes() for part in parts) if is_hashed.any() else b""
