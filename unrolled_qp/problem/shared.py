"""Arrays that all problems of a batch share. Such an array has the batch's shape, but is a
broadcast view of one copy, which these functions take care not to multiply.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def is_shared(array: Any) -> bool:
    return type(array) is np.ndarray and array.ndim > 1 and len(array) > 1 and not array.strides[0]


def one_copy(array: Any) -> Any:
    """A shared array with a batch axis of length one, and any other as it is."""
    return array[:1] if is_shared(array) else array


def repeated(array: np.ndarray, count: int) -> np.ndarray:
    return np.broadcast_to(array, (count, *array.shape))


def mapped(function: Callable[[Any], Any], array: Any) -> Any:
    """For a function that treats each problem alike."""
    return repeated(function(array[:1])[0], len(array)) if is_shared(array) else function(array)


def selected(array: np.ndarray, chosen: Any) -> np.ndarray:
    """A copy of `array[chosen]`."""
    if not is_shared(array):
        return np.array(array[chosen])
    return np.broadcast_to(array[0], (*np.arange(len(array))[chosen].shape, *array.shape[1:]))


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Shared if they are all the same."""
    return repeated(arrays[0].copy(), len(arrays)) if are_same(arrays) else np.array(arrays)


def concatenated(arrays: Sequence[np.ndarray]) -> np.ndarray:
    if all(map(is_shared, arrays)) and are_same([array[0] for array in arrays]):
        return repeated(arrays[0][0], sum(map(len, arrays)))
    return np.concatenate(arrays)


def are_same(arrays: Sequence[np.ndarray]) -> bool:
    """Of arrays of one type. Bytes compare several times faster than small arrays do."""
    first = arrays[0].tobytes()
    return all(array is arrays[0] or array.tobytes() == first for array in arrays)
