"""The form in which the kernel reads index tables. Follows table_reader.h and runs.h."""

from collections.abc import Iterable, Iterator

import numpy as np

Tables = list[np.ndarray]


def packed(tables: Iterable[np.ndarray]) -> np.ndarray:
    """One array, in which each table follows its length."""
    parts = (part for table in tables for part in ([table.size], table.ravel()))
    return np.concatenate(list(parts), dtype=np.int32, casting="unsafe")


def unpacked(array: np.ndarray) -> Iterator[np.ndarray]:
    while array.size:
        table, array = np.split(array[1:], [array[0]])
        yield table


def runs(lengths: np.ndarray, first: int, last: int) -> np.ndarray:
    """The length, start and end of each run of equal lengths between `first` and `last`."""
    starts = first + np.flatnonzero(np.diff(lengths[first:last], prepend=-1))
    return np.column_stack([lengths[starts], starts, np.r_[starts, last][1:]])
