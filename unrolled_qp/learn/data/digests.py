"""Recognising a problem that a solver has been trained on."""

import hashlib

import jax
import numpy as np

from unrolled_qp.problem.qp import QP, arrays_of
from unrolled_qp.problem.shapes import MATRICES
from unrolled_qp.problem.sparse import as_sparse
from unrolled_qp.problem.validation import INFINITE_BOUND


def digests_of_problems(batch: QP) -> list[int]:
    """One for each problem. It is the same in either precision, and however that is stored."""
    hashes = [hashlib.blake2b(digest_size=8) for _ in range(len(batch))]
    for name, array in arrays_of(jax.tree.map(np.asarray, batch)).items():
        if array is None or name == "offset":
            continue
        values, keys = array, np.arange(array.shape[-1])
        if name in MATRICES:
            values, keys = as_sparse(array).values, as_sparse(array).pattern.keys
        for digest, entries in zip(hashes, values, strict=True):
            counts = np.abs(entries) < INFINITE_BOUND
            counts &= entries != 0 if name in MATRICES else True
            if counts.any():
                content = keys[counts].astype("<i8"), entries[counts].astype("<f4") + 0
                digest.update(name.encode() + b"".join(part.tobytes() for part in content))
    return [int.from_bytes(digest.digest(), "little") for digest in hashes]
