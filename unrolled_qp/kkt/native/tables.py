"""The index tables that the kernel reads, each set packed in one array. It makes most itself."""

import numpy as np

from unrolled_qp.kkt.fill import is_large
from unrolled_qp.kkt.native import large_tables, library
from unrolled_qp.kkt.native.packing import packed, unpacked
from unrolled_qp.kkt.structure import Structure
from unrolled_qp.problem.cache import bounded_cache


@bounded_cache
def matrix_rows(structure: Structure) -> np.ndarray:
    return library.binding().matrix_rows(*structure.for_kernel)


@bounded_cache
def factor_columns(structure: Structure) -> np.ndarray:
    """For a factorisation in which any diagonal may be new."""
    if is_large(structure):
        return packed(large_tables.factor_columns(structure))
    return library.binding().factor_columns(*structure.for_kernel)


def factor_entries(structure: Structure) -> int:
    if is_large(structure):
        return large_tables.entries(structure)
    _, starts, *_ = unpacked(factor_columns(structure))
    return int(starts[-1])
