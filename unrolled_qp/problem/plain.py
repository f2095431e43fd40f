"""The kernel's shortcut for a problem's usual arguments, which NumPy takes ten times as long for.

They are *plain* if they are one problem, valid beyond doubt, and made of float64 NumPy arrays, CSC
or CSR matrices, and Python numbers. kernel/python/problem.cc reads them.
"""

import functools
from collections.abc import Callable
from typing import Any

from unrolled_qp.problem.sparse import Pattern, SparseMatrix

_ONE_FOR_EACH_ROW = {"P": "q", "G": "h", "A": "b"}


def plain_arrays(given: Any) -> dict[str, Any] | None:
    """What `completed` makes of a dictionary of `QP`'s arguments, or None if they are not plain."""
    if (found := _reader()(given)) is None:
        return None
    arrays, keys = found
    for name in keys:
        shape = len(arrays[_ONE_FOR_EACH_ROW[name]]), len(arrays["q"])
        arrays[name] = SparseMatrix.of(arrays[name], Pattern(shape, keys[name]))
    return arrays


@functools.cache
def _reader() -> Callable[[Any], Any]:
    from unrolled_qp.kkt.native import library  # whose folder imports this one

    return library.binding().plain_problem if library.is_available() else lambda given: None
